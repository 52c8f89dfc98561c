"""Names in any encoding, on the way in and on the way out."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from layouts import lines, saved

from dmincos import InputError, read_matrix

NAMES = {
    "shift_jis": ["高", "垂", "a"],
    "gbk": ["牛", "羊", "马"],
    "cp1250": ["Łódź", "Žďár", "Győr"],
    "cp1251": ["Бык", "Корова", "Ёж"],
    "cp1252": ["Müller", "Bœuf", "€5"],
    "utf-8": ["Łódź", "高", "Müller"],
    "utf-16": ["Łódź", "高", "Müller"],
    "utf-32": ["Łódź", "高", "Müller"],
}


def triplets(encoding):
    return saved("k.txt", lines([(name, name, 2.5) for name in NAMES[encoding]]).encode(encoding))


@pytest.mark.parametrize("encoding", NAMES)
def test_names_are_right_with_their_encoding_and_stay_apart_without_it(encoding, caplog):
    assert read_matrix(triplets(encoding), layout="triplets", with_labels=True, encoding=encoding)[1] == NAMES[encoding]
    assert not caplog.text
    matrix, guessed = read_matrix("k.txt", layout="triplets", with_labels=True)
    assert matrix.diagonal().tolist() == [2.5] * 3
    assert guessed == NAMES[encoding] if encoding[:3] == "utf" or encoding == "cp1252" else "--encoding" in caplog.text


def test_a_wrong_encoding_is_named():
    with pytest.raises(InputError, match="line 1 is not valid utf-8"):
        read_matrix(triplets("shift_jis"), encoding="utf-8")
    with pytest.raises(InputError, match="encoding must be a name"):
        read_matrix("k.txt", encoding="klingon")


@pytest.mark.slow
@pytest.mark.parametrize("console", ["ascii", "cp1252"])
def test_a_console_that_lacks_a_character(console):
    for words in ["diagonal", "--help"], ["info", triplets("utf-8")], ["diagonal", "k.txt"]:
        command, environment = [sys.executable, "-m", "dmincos", *words], os.environ | {"PYTHONIOENCODING": console}
        done = subprocess.run(command, capture_output=True, env=environment, check=True)
    assert b"\\u9ad8,0.4" in done.stdout


def test_a_labels_file_is_neither_replaced_nor_deleted_unasked(cli):
    mine = Path(saved("o.npy.labels.csv", "mine\n"))
    for matrix in triplets("utf-8"), saved("plain.txt", "2 1\n1 2\n"):
        code, _, err = cli("diagonal", matrix, "-o", "o.npy")
        assert code == 2 and "--overwrite" in err and mine.read_text() == "mine\n" and not Path("o.npy").exists()
    assert cli("diagonal", "k.txt", "-o", "o.npy", "--overwrite")[0] == 0 and "高" in mine.read_text("utf-8")
