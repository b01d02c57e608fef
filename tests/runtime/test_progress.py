import threading
import time

from structlog.testing import capture_logs

from steadyloop import logs


def test_slow_work_is_reported_while_it_lasts_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(logs, "_FIRST_REPORT_S", 0.001)
    monkeypatch.setattr(logs, "_REPORT_EVERY_S", 0.001)
    before = set(threading.enumerate())
    with capture_logs() as lines, logs.progress("compiling"):
        deadline = time.monotonic() + 60
        while len(lines) < 2 and time.monotonic() < deadline:
            time.sleep(0.001)
    assert len(lines) >= 2
    assert {line["event"] for line in lines} == {"compiling"}
    assert set(threading.enumerate()) <= before


def test_quick_work_is_not_reported(monkeypatch):
    monkeypatch.setattr(logs, "_FIRST_REPORT_S", 1000.0)
    with capture_logs() as lines, logs.progress("compiling"):
        pass
    assert not lines
