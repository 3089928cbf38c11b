"""`wb.Client` against the service, through a proxy that loses replies."""

import http.server
import threading
import urllib.error
import urllib.request

import numpy as np
import pytest
import wideband as wb
from test_service import DIRECT, send, serving


class Proxy(http.server.BaseHTTPRequestHandler):
    """Passes each request on. While `server.faults` has any, the next one takes the place of the reply."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = urllib.request.Request(self.server.target + self.path, body, method=self.command)
        try:
            with DIRECT.open(request) as reply:
                status, content = reply.status, reply.read()
        except urllib.error.HTTPError as error:
            status, content = error.code, error.read()
        self.server.requests += 1
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "hang":
            self.rfile.read()
        elif fault != "drop":
            self.send_response(fault or status)
            self.end_headers()
            self.wfile.write(b"<html>" if fault else content)

    do_DELETE = do_POST


@pytest.fixture
def proxy(tmp_path):
    with serving(tmp_path / "model") as target, http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        server.target, server.url = target, f"http://127.0.0.1:{server.server_port}"
        server.faults, server.requests = [], 0
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def metric(url, name):
    with DIRECT.open(f"{url}/metrics") as reply:
        return next(float(line.split()[1]) for line in reply if line.startswith(f"wideband_{name} ".encode()))


def test_every_key_reaches_the_service_with_the_token(tmp_path):
    (tmp_path / "token").write_text("sesame")
    with serving(tmp_path / "model", "--token-file", tmp_path / "token") as url:
        client = wb.Client(url, token="sesame", timeout=60)
        decision = client.decide(np.array([1.0, 0.0]), id="a/b?", user=np.int64(7), k=2, exclude={"<b>x</b>"})
        assert (decision.id, sorted(decision.actions), decision.fallback) == ("a/b?", ["a", "b"], False)
        assert client.reward(decision, 1, action=decision.actions[0]) == {"late": False, "repeated": False}
        assert client.rank({"country": "DE"}, allow=["b"]).actions == ["b"]
        with pytest.raises(wb.ServiceError, match="colour") as refusal:
            client.decide([1, 0], colour="red", baseline=["a"])
        assert refusal.value.status == 400
        with pytest.raises(wb.ServiceError, match="token"):
            wb.Client(url, timeout=60).rank([1, 0])
        client.close()


def test_interactions_candidates_and_what_was_shown_reach_the_service(proxy):
    client = wb.Client(proxy.url, timeout=60)
    proxy.faults += ["drop"]
    with pytest.warns(UserWarning, match="1 of 2501 rows"):
        assert client.add_interactions(np.arange(2501), ["a"] * 2500 + ["retired"]) == 2500
    assert metric(proxy.target, "model_interactions") == 2500
    with pytest.raises(ValueError, match="2 users and 1 items"):
        client.add_interactions([1, 2], ["a"])

    candidates = {"id": ["a", "b"], "score": np.array([2.0, 1.0])}
    ranking = client.rank(user=7, candidates=candidates, exclude_history=True, k=2, explain=True)
    assert ranking.actions == ["b"] and len(ranking.parts) == 1 and "level" in ranking.parts[0]
    decision = client.decide(candidates=candidates, k=2)
    proxy.faults += ["drop"]
    client.shown(decision, ["advert", "b"])
    client.reward(decision, 1, action="b")
    record = send(f"{proxy.target}/v1/decisions/{decision.id}")
    assert (record["shown"], record["rewards"]) == (["advert", "b"], [None, 1.0])


def test_a_retry_counts_once(proxy):
    client = wb.Client(proxy.url, timeout=60)
    proxy.faults += ["drop", 502]
    decision = client.decide([1, 0])
    proxy.faults += [503, "drop"]
    assert client.reward(decision, 1)["repeated"]
    assert (proxy.requests, metric(proxy.target, "decisions_total")) == (6, 1)
    assert len(send(f"{proxy.target}/v1/decisions/{decision.id}")["reward_events"]) == 1


def test_without_an_answer_the_baseline_is_shown_and_the_unshown_decision_is_cancelled(proxy, caplog):
    client = wb.Client(proxy.url, timeout=60, retries=0)
    proxy.faults += ["drop"]
    decision = client.decide([1, 0], k=2, baseline=np.array(["b", "a", "c"]))
    assert (decision.actions, decision.fallback, client.reward(decision, 1)) == (["b", "a"], True, None)
    assert "showing the baseline" in caplog.text and metric(proxy.target, "pending_decisions") == 1
    shown = client.decide([1, 0])
    assert metric(proxy.target, "pending_decisions") == 1 and send(f"{proxy.target}/v1/decisions/{shown.id}")


def test_a_service_that_hangs_is_given_up(proxy):
    proxy.faults += ["hang"]
    with pytest.raises(wb.ServiceError, match="did not answer"):
        wb.Client(proxy.url, timeout=0.1, retries=0).decide([1, 0])
