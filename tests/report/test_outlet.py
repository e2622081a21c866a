"""Output whose reader is slow, absent or gone."""

import io
import json
import os

from tests.report.examples import LOOP
from tests.support import wait_for
from veriproxy.report.events import EventsFile, Reporter
from veriproxy.report.outlet import Outlet
from veriproxy.verify.verdict import Verdict


def test_a_fifo_that_nobody_reads_loses_counted_events_and_its_reader_gets_whole_lines(tmp_path):
    os.mkfifo(path := tmp_path / "events")
    reporter = Reporter(path, terminal := io.StringIO(), limit=10_000)
    for number in range(5000):
        reporter.warning("test", str(number))
        if number % 1000 == 0:
            reporter.use(EventsFile(path, 10_000))  # as on SIGHUP
    kept = 5000 - reporter.lost_events
    assert 0 < kept < 5000
    assert f"{path}: events are being lost: nothing reads them" in terminal.getvalue()
    with path.open() as reader:
        numbers = [int(json.loads(reader.readline())["message"]) for _ in range(kept)]
        assert numbers == sorted(set(numbers))
        wait_for(lambda: "writing again, after" in terminal.getvalue())
        reporter.verdict(Verdict(violations=(LOOP,)))
        reporter.close()
        assert json.loads(reader.read())["id"] == LOOP.id


def test_a_reader_that_has_gone_only_costs_the_lines():
    reading, writing = os.pipe()
    os.close(reading)
    outlet, causes = Outlet(writing), []
    outlet.losing = causes.append
    outlet.write(b"one\ntwo\n")
    outlet.write(b"three\n")
    wait_for(lambda: outlet.lost == 3)
    outlet.close()
    assert causes == ["Broken pipe"]


def test_a_line_that_an_earlier_run_left_unfinished_does_not_spoil_the_next(tmp_path):
    (path := tmp_path / "events.jsonl").write_text('{"time": "20')
    reporter = Reporter(path, io.StringIO())
    reporter.warning("test", "hello")
    reporter.close()
    assert json.loads(path.read_text().splitlines()[1])["message"] == "hello"
