"""A catalog that stays in Qdrant. It runs in the client's local mode; give the client a URL to use a server."""

from typing import Any

import numpy as np
import wideband as wb
from qdrant_client import QdrantClient, models


def condition(name: str, wanted: Any) -> models.Filter:
    if isinstance(wanted, dict) and "not" in wanted:
        return models.Filter(must_not=[condition(name, wanted["not"])])
    if isinstance(wanted, dict):
        bounds = models.Range(gte=wanted.get("min"), lte=wanted.get("max"))
        return models.Filter(must=[models.FieldCondition(key=name, range=bounds)])
    if isinstance(wanted, list):
        return models.Filter(should=[condition(name, each) for each in wanted])
    if isinstance(wanted, bool | str):
        return models.Filter(must=[models.FieldCondition(key=name, match=models.MatchValue(value=wanted))])
    return condition(name, {"min": wanted, "max": wanted})


class Qdrant:
    """The collection's distance must be the dot product, or the cosine."""

    def __init__(self, client: QdrantClient, collection: str) -> None:
        self.client, self.collection = client, collection

    def rows(self, query: Any, count: int, eligible: models.Filter | None = None) -> list[Any]:
        found = self.client.query_points(self.collection, query, query_filter=eligible, limit=count, with_vectors=True)
        return [{**(point.payload or {}), "id": point.id, "embedding": point.vector} for point in found.points]

    def search(self, search: wb.Search) -> list[Any]:
        must: list[Any] = [condition(name, wanted) for name, wanted in search.where.items()]
        must += [] if search.allow is None else [models.HasIdCondition(has_id=search.allow)]
        must += [models.Filter(must_not=[models.HasIdCondition(has_id=search.exclude)])] if search.exclude else []
        listed = models.Filter(must=[*must, models.HasIdCondition(has_id=search.also)])
        best = self.rows(search.query.tolist(), search.count, models.Filter(must=must)) if search.count else []
        return best + (self.rows(None, len(search.also), listed) if search.also else [])

    def sample(self, count: int) -> list[Any]:
        return self.rows(models.SampleQuery(sample=models.Sample.RANDOM), count)


def main() -> list[float]:
    """The click rate in each quarter of the run."""
    rng, client = np.random.default_rng(0), QdrantClient(":memory:")
    items = rng.normal(size=(200, 4))
    client.create_collection("items", models.VectorParams(size=4, distance=models.Distance.DOT))
    client.upload_collection("items", items, [{"in_stock": row % 5 > 0} for row in range(200)], ids=range(200))
    bandit, rates = wb.Bandit(Qdrant(client, "items"), prior="identity"), []
    for context in rng.normal(size=(400, 4)):
        decision = bandit.decide(context, where={"in_stock": True})
        assert decision.action % 5 > 0
        rates.append(0.9 if items[decision.action, 0] > 0 else 0.1)
        bandit.learn(decision, rng.random() < rates[-1])
    return [float(quarter.mean()) for quarter in np.split(np.array(rates), 4)]


if __name__ == "__main__":
    print(main())
