"""A zipped snapshot reads like its folder, and NAME.state carries the proxy's doubts."""

import zipfile

import pytest

from tests.support import ROOT
from veriproxy.errors import InputError
from veriproxy.formats import zipped
from veriproxy.formats.snapshot import read_snapshot
from veriproxy.model.change import Knowledge, KnowledgeChange, Miss, MissChange

RING = ROOT / "traces" / "ring"


@pytest.fixture
def pack(tmp_path):
    def pack(files):
        with zipfile.ZipFile(tmp_path / "saved.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in files.items():
                archive.writestr(name, text)
        return tmp_path / "saved.zip"

    return pack


@pytest.mark.parametrize("folder", ["", "ring/", "saved\\ring\\", "../"])
def test_a_zip_file_reads_like_its_folder(pack, folder):
    files = {folder + file.name: file.read_text() for file in RING.iterdir()}
    snapshot = read_snapshot(pack(files | {"__MACOSX/ring/._s1.flows": "\0"}))
    assert snapshot.changes == read_snapshot(RING).changes
    assert snapshot.config.topology.links == read_snapshot(RING).config.topology.links


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"s1.flows": "\nactions=outptu:1"}, r"saved.zip/s1.flows:2: "),
        ({"notes.txt": ""}, "saved.zip: this is not a snapshot"),
        ({"a/s1.flows": "", "b/s1.flows": ""}, "saved.zip: it has dumps in several folders"),
        ({"s1.flows": "actions=drop\n" * 100}, "saved.zip: it is over the limit"),
        ({"s1.flows": "", "veriproxy.yaml": "plugins: [a.py]", "a.py": ""}, "no file .*saved.zip/a.py"),
        ({"s1.flows": "", "s1.state": "tables unsure"}, "saved.zip/s1.state:1: expected a line such as"),
    ],
)
def test_an_error_names_the_zip_file_and_the_cause(pack, monkeypatch, files, message):
    monkeypatch.setattr(zipped, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match=message):
        read_snapshot(pack(files))


def test_a_download_that_was_cut_off_is_refused(pack):
    path = pack({"s1.flows": "actions=drop"})
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged or cut off"):
        read_snapshot(path.rename(path.with_name("snapshot")))


def test_a_state_file_gives_doubts_and_table_misses(tmp_path):
    (tmp_path / "s1.flows").write_text("actions=drop")
    (tmp_path / "s1.state").write_text("Tables Uncertain: it left\r\n\r\nmiss in table 3: continue", "utf-16")
    assert read_snapshot(tmp_path).changes[-2:] == (
        KnowledgeChange("s1", Knowledge.UNCERTAIN, "it left"),
        MissChange("s1", Miss.CONTINUE, 3),
    )
