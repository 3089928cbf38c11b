"""The service as other tools see it: schemathesis, Prometheus's parser and a browser."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request

import jsonschema
import numpy as np
import pytest
import wideband as wb
from command import BINARY, ROOT
from prometheus_client.openmetrics.parser import text_string_to_metric_families

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextlib.contextmanager
def serving(model, *flags):
    if not model.exists():
        wb.Bandit(wb.Catalog(np.eye(3), ids=["a", "b", "<b>x</b>"]), context_dim=2).save(model)
    arguments = ["serve", model, "--listen", "127.0.0.1:0", *flags]
    with subprocess.Popen([BINARY, *arguments], stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server.stderr.readline().split()[-1]
        finally:
            server.terminate()
            log = server.stderr.read()
        assert server.wait() == 0, log


@pytest.fixture
def url(tmp_path):
    with serving(tmp_path / "model", "--reward-window", "100ms", "--log-level", "error") as address:
        yield address


def send(url, body=None):
    with DIRECT.open(url, body and json.dumps(body).encode()) as reply:
        return json.load(reply)


def decide(url, **body):
    return send(f"{url}/v1/decisions", {"context": [1, 0], **body})


def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_spec(url, tmp_path):
    decide(url, id="0")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    arguments = ["run", f"{url}/openapi.json", "--checks", checks, "--max-examples", "30", "--seed", "1"]
    # It may delete every action, and /readyz then rightly answers 503.
    arguments += ["--exclude-path", "/readyz"]
    result = subprocess.run(
        [sys.executable, "-m", "schemathesis.cli", *arguments], capture_output=True, text=True, cwd=tmp_path
    )
    assert result.returncode == 0 and "passed" in result.stdout, result.stdout


def test_prometheus_reads_the_metrics(url):
    decide(url)
    with DIRECT.open(f"{url}/metrics") as reply:
        families = text_string_to_metric_families(reply.read().decode())
    samples = {sample.name: sample.value for family in families for sample in family.samples}
    assert samples["wideband_decisions_total"] == samples["wideband_decision_seconds_count"] == 1


def browse(url, profile):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += [
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    browser = ["chromium", *flags, f"--user-data-dir={profile}", "--dump-dom", url]
    return subprocess.run(browser, capture_output=True, text=True, check=True, timeout=120).stdout


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_an_id_as_text(url, tmp_path):
    decide(url, allow=["<b>x</b>"])
    assert re.findall(r"<tr><td>(.*?)</td>", browse(url, tmp_path / "browser")) == ["&lt;b&gt;x&lt;/b&gt;"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_the_lift_and_its_history_after_a_restart(tmp_path):
    with serving(tmp_path / "model", "--holdout", "0.5") as url:
        for user in range(200):
            decision = decide(url, user=user, baseline=["a"])
            send(f"{url}/v1/decisions/{decision['id']}/reward", {"reward": 0.5 if decision["holdout"] else 0.75})
    with serving(tmp_path / "model", "--reward-window", "0s") as url:
        deadline = time.monotonic() + 60
        while sum(send(f"{url}/v1/lift")[group]["decisions"] for group in ["bandit", "baseline"]) < 200:
            assert time.monotonic() < deadline
            time.sleep(0.05)
    with serving(tmp_path / "model", "--holdout", "0.5") as url:
        page, (low, high) = browse(url, tmp_path / "browser"), send(f"{url}/v1/lift")["ci"]
    tiles = dict(re.findall(r"<dt>(.*?)</dt><dd>(.*?)<small>", page))
    shown = [tiles[name] for name in ["Lift", "Bandit's mean reward", "Baseline's mean reward", "Decisions"]]
    assert shown == ["+50.0%", "0.7500", "0.5000", "0"]
    assert f"90% interval: {low:+.1%} to {high:+.1%}" in page
    assert re.findall(r'<polyline class="(\w+)" points="\d', page) == ["baseline", "bandit"]


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus's promtool")
def test_the_alert_rules_pass_promtool_and_use_metrics_that_exist(url):
    for arguments in (["check", "rules", "alerts.yml"], ["test", "rules", "alerts.test.yml"]):
        result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, cwd=ROOT / "deploy")
        assert result.returncode == 0, result.stdout + result.stderr
    with pytest.raises(urllib.error.HTTPError):
        decide(url, k=0)
    with DIRECT.open(f"{url}/metrics") as reply:
        metrics = reply.read().decode()
    used = re.findall(r'wideband_\w+|problem="\w+"', (ROOT / "deploy" / "alerts.yml").read_text())
    assert used and [name for name in used if not re.search(name + r"[ {}]", metrics)] == []


def test_the_spec_has_no_empty_type_and_agrees_with_the_service_on_filters_and_attributes(url):
    spec = send(f"{url}/openapi.json")
    objects = []
    json.loads(json.dumps(spec), object_hook=lambda node: objects.append(node) or node)
    typed = [node for node in objects if "object" in node.get("type", ())]
    assert typed and [node for node in typed if not {"properties", "additionalProperties"} & node.keys()] == []

    def verdicts(path, schema, body):
        is_valid = jsonschema.Draft202012Validator(spec | {"$ref": f"#/components/schemas/{schema}"}).is_valid(body)
        try:
            return is_valid, bool(send(url + path, body))
        except urllib.error.HTTPError:
            return is_valid, False

    good = {"price": 2.5, "brand": "acme", "tags": ["x"], "sale": True, "size": None}
    for attributes, fits in ((good, True), ({"tags": [["x"]]}, False), ({"brand": {"a": 1}}, False)):
        assert verdicts("/v1/actions", "BulkRequest", {"actions": [{"id": "a", "attributes": attributes}]}) == (
            fits,
            fits,
        )
    good = {"price": {"max": 3}, "brand": ["acme"], "tags": "x", "sale": True}
    for request, fits in (
        ({"context": {"country": "DE", "age": 31, "seen": ["a"], "cart": {"size": 2}}, "where": good}, True),
        ({"context": [1, 0], "where": {"price": {"below": 3}}}, False),
        ({"context": [1, 0], "where": {"brand": None}}, False),
        ({"context": "DE"}, False),
    ):
        assert verdicts("/v1/rank", "DecisionRequest", request) == (fits, fits)
