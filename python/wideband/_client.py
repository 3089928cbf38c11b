"""A client for `wideband serve`."""

import contextlib
import dataclasses
import http.client
import json
import logging
import os
import random
import threading
import time
import uuid
from collections import deque
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, urlsplit

from . import _convert
from ._requests import Ranking, one_or_many

_LOG = logging.getLogger("wideband")
# The service's own, and those of a proxy in front of it.
_PASSING_STATUSES = frozenset({408, 429, 502, 503, 504, 507})
_FIRST_PAUSE = 0.05
_MOST_UNSHOWN = 1000
# Even with ids of 256 bytes, this many rows fit in one body.
_ROWS_PER_REQUEST = 2000


class ServiceError(Exception):
    """The service refused a request. `status` is None if it did not answer, and `field` names the key at fault."""

    def __init__(self, message: str, status: int | None = None, field: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.field = field


@dataclasses.dataclass(frozen=True)
class ServedDecision:
    """What to show. With `fallback` the service did not decide, and the actions are the request's baseline."""

    id: str
    actions: list[Any]
    probabilities: list[float]
    holdout: bool = False
    fallback: bool = False


class Client:
    """Talks to the service at `url`. Threads and forked processes can share one.

    Each try waits up to `timeout` seconds for the connection and for the reply. A request that gets no reply, or one
    that says to try again, is sent up to `retries` more times with the same ids, so that it counts once.
    """

    def __init__(self, url: str, token: str | None = None, *, timeout: float = 2.0, retries: int = 2) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.query:
            raise ValueError("url must be an address such as http://127.0.0.1:8080")
        if not 0 < timeout < float("inf"):
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}")
        if token is not None and not (token and all("!" <= letter <= "~" for letter in token)):
            raise ValueError("token must be one word of printable ASCII")
        self._connection_type = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        self._host, self._prefix = parts.netloc, parts.path.rstrip("/")
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        self._timeout, self._retries = timeout, _convert.count("retries", retries)
        self._local = threading.local()
        self._unshown: deque[str] = deque(maxlen=_MOST_UNSHOWN)

    def decide(self, context: Any = None, **request: Any) -> ServedDecision:
        """Takes any key of `POST /v1/decisions`.

        If the service is unavailable and the request has a `baseline`, that is returned, and a warning is logged.
        """
        is_named = request.get("id") is not None
        request = {**request, "context": context, "id": request["id"] if is_named else uuid.uuid4().hex}
        try:
            reply = self._send("POST", "/v1/decisions", request, self._retries)
        except ServiceError as error:
            if request.get("baseline") is None or not _may_pass(error):
                raise
            _LOG.warning("showing the baseline: %s", error)
            # The caller may send an id of its own again, and then show that decision.
            if not is_named:
                self._unshown.append(request["id"])
            actions = json.loads(_encode(request))["baseline"][: request.get("k") or 1]
            return ServedDecision(request["id"], actions, [1.0] * len(actions), fallback=True)
        self._cancel_one_unshown()
        return ServedDecision(reply["id"], reply["actions"], reply["probabilities"], reply["holdout"])

    def rank(self, context: Any = None, **request: Any) -> Ranking:
        """Takes any key of `POST /v1/rank`. Nothing is explored or stored."""
        reply = self._send("POST", "/v1/rank", {**request, "context": context}, self._retries)
        return Ranking(**{key.name: reply[key.name] for key in dataclasses.fields(Ranking) if key.name in reply})

    def reward(self, decision: ServedDecision | str, reward: float, **request: Any) -> dict[str, Any] | None:
        """Rewards a decision, or its id; for a slate, name the `action`.

        Returns the service's reply, or None for a fallback, of which the service knows nothing.
        """
        if isinstance(decision, ServedDecision) and decision.fallback:
            return None
        request = {**request, "reward": reward, "reward_id": request.get("reward_id") or uuid.uuid4().hex}
        return self._send("POST", f"{_path(decision)}/reward", request, self._retries)

    def shown(self, decision: ServedDecision | str, actions: _convert.Ids) -> None:
        """Says what the page really showed, in order, before the reward window closes. A fallback is passed over."""
        if isinstance(decision, str) or not decision.fallback:
            self._send("POST", f"{_path(decision)}/shown", {"actions": _in_order("actions", actions)}, self._retries)

    def add_interactions(self, users: _convert.Ids, items: _convert.Ids) -> int:
        """Adds who viewed, bought or liked what, oldest first, and returns how many rows were taken.

        Rows whose item is not in the catalog are passed over, with a warning. They are sent 2,000 at a time, so after
        an error the earlier ones are stored; sending all of them again does no harm.
        """
        who, what = _in_order("users", users), _in_order("items", items)
        if len(who) != len(what):
            raise ValueError(f"there are {len(who)} users and {len(what)} items, but each row needs one of each")
        added = 0
        for start in range(0, len(who), _ROWS_PER_REQUEST):
            part = slice(start, start + _ROWS_PER_REQUEST)
            rows = [{"user": user, "item": item} for user, item in zip(who[part], what[part], strict=True)]
            added += self._send("POST", "/v1/interactions", {"interactions": rows}, self._retries)["added"]
        if unknown := len(who) - added:
            _convert.warn([f"{unknown} of {len(who)} rows were passed over: their items are not in the catalog"])
        return added

    def close(self) -> None:
        """Closes this thread's connection. A later call opens another."""
        self._connection().close()

    def _cancel_one_unshown(self) -> None:
        """A decision that was stored without our hearing of it would be learned as a miss."""
        with contextlib.suppress(IndexError):
            name = self._unshown.popleft()
            try:
                self._send("DELETE", f"/v1/decisions/{name}", None, retries=0)
            except ServiceError as error:
                if error.status != 404:
                    _LOG.warning("the decision %s was never shown, and may be learned as a miss: %s", name, error)

    def _send(self, method: str, path: str, request: Mapping[str, Any] | None, retries: int) -> dict[str, Any]:
        body = None if request is None else _encode(request)
        for attempt in range(retries):
            try:
                return self._exchange(method, path, body)
            except ServiceError as error:
                if not _may_pass(error):
                    raise
            time.sleep(min(_FIRST_PAUSE * 2**attempt, 1.0) * random.SystemRandom().uniform(0.5, 1.0))
        return self._exchange(method, path, body)

    def _exchange(self, method: str, path: str, body: bytes | None) -> dict[str, Any]:
        connection = self._connection()
        was_open = connection.sock is not None
        try:
            connection.request(method, self._prefix + path, body, self._headers)
            response = connection.getresponse()
            content = response.read()
        except BaseException as error:
            # Its reply could otherwise be taken for that of the next request.
            connection.close()
            if was_open and isinstance(error, ConnectionError):
                # The service closes connections that stay idle.
                return self._exchange(method, path, body)
            if isinstance(error, OSError | http.client.HTTPException):
                raise ServiceError(f"{self._host} did not answer: {error!r}") from error
            raise
        return _decode(response.status, content)

    def _connection(self) -> http.client.HTTPConnection:
        if getattr(self._local, "process", None) != os.getpid():
            self._local.connection = self._connection_type(self._host, timeout=self._timeout)
            self._local.process = os.getpid()
        connection: http.client.HTTPConnection = self._local.connection
        return connection


def _in_order(name: str, ids: _convert.Ids) -> Any:
    if isinstance(ids, set | frozenset):
        raise ValueError(f"{name} must be a list, since a set has no order")
    return one_or_many(name, ids)


def _path(decision: ServedDecision | str) -> str:
    return f"/v1/decisions/{quote(decision if isinstance(decision, str) else decision.id, safe='')}"


def _may_pass(error: ServiceError) -> bool:
    return error.status is None or error.status in _PASSING_STATUSES


def _encode(request: Mapping[str, Any]) -> bytes:
    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(entry) for key, entry in value.items()}
        return list(value) if isinstance(value, set | frozenset | range) else value

    given = {key: plain(value) for key, value in request.items() if value is not None}
    return _convert.to_json("the request", given).encode()


def _decode(status: int, content: bytes) -> dict[str, Any]:
    try:
        reply = json.loads(content)
    except ValueError:
        reply = None
    if not isinstance(reply, dict):
        raise ServiceError(f"the reply, with status {status}, is not the service's: {content[:200]!r}", status)
    if status != 200:
        raise ServiceError(str(reply.get("error", reply)), status, reply.get("field"))
    return reply
