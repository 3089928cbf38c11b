"""The service as other tools see it: schemathesis, Prometheus's parser and a browser."""

import json
import os
import re
import shutil
import subprocess
import sys
import urllib.request

import numpy as np
import pytest
import wideband as wb
from command import BINARY
from prometheus_client.openmetrics.parser import text_string_to_metric_families

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture
def url(tmp_path):
    wb.Bandit(wb.Catalog(np.eye(3), ids=["a", "b", "<b>x</b>"]), context_dim=2).save(tmp_path / "model")
    arguments = ["serve", tmp_path / "model", "--listen", "127.0.0.1:0", "--reward-window", "100ms"]
    with subprocess.Popen([BINARY, *arguments], stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server.stderr.readline().split()[-1]
        finally:
            server.terminate()
        assert server.wait() == 0


def decide(url, **body):
    with DIRECT.open(f"{url}/v1/decisions", json.dumps({"context": [1, 0], **body}).encode()) as reply:
        return json.load(reply)


def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_spec(url, tmp_path):
    decide(url, id="0")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    arguments = ["run", f"{url}/openapi.json", "--checks", checks, "--max-examples", "60", "--seed", "1"]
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


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_an_id_as_text(url, tmp_path):
    decide(url, allow=["<b>x</b>"])
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += [
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    browser = ["chromium", *flags, f"--user-data-dir={tmp_path / 'browser'}", "--dump-dom", url]
    page = subprocess.run(browser, capture_output=True, text=True, check=True, timeout=120).stdout
    assert re.findall(r"<tr><td>(.*?)</td>", page) == ["&lt;b&gt;x&lt;/b&gt;"]
