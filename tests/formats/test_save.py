"""A snapshot's folder is written whole or not at all, and its configuration reads back."""

import pytest

from tests.cli.running import write_files
from tests.formats.test_config import FULL
from veriproxy.errors import InputError
from veriproxy.formats.config import load_config
from veriproxy.formats.save import format_config, write_folder


def test_a_saved_configuration_reads_back(tmp_path):
    write_files(tmp_path, {"veriproxy.yaml": FULL, "my_checks.py": ""})
    config, folder = load_config(tmp_path / "veriproxy.yaml"), tmp_path / "a" / "b"
    write_folder(folder, {"veriproxy.yaml": format_config(config, folder)})
    saved = load_config(folder / "veriproxy.yaml")
    assert (saved.topology, saved.policies) == (config.topology, config.policies)
    assert saved.table_miss_of == config.table_miss_of
    assert saved.plugins[0].samefile(config.plugins[0])


def test_a_folder_with_anything_in_it_is_left_alone(tmp_path):
    write_files(tmp_path, {"s1.flows": "mine"})
    with pytest.raises(InputError, match="exists already"):
        write_folder(tmp_path, {"s1.flows": "new"})
    assert (tmp_path / "s1.flows").read_text() == "mine"


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    with pytest.raises(InputError, match="can't write it"):
        write_folder(tmp_path / "new", {"s1.flows": "", "x" * 300: ""})
    assert list(tmp_path.iterdir()) == []
