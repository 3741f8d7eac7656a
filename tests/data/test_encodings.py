"""Texts and tables in other encodings than UTF-8, and the memory that a text takes."""

import gzip
import tracemalloc

import pytest
from running import assert_refused, succeeds, train_command
from saving import save, table

from sdlbfgs.data import limits, text
from sdlbfgs.errors import UserError

WORDS = {
    "cp1252": ["não", "sí"],
    "cp1250": ["chory", "żywy"],
    "cp1251": ["болен", "здоров"],
    "gbk": ["健康", "生病"],
    "utf-16": ["não", "sí"],
    "utf-16-le": ["no", "yes"],
    "utf-32": ["não", "sí"],
}


def spelt(dataset):
    return "".join(dataset.classes[k] for k in dataset.train.features.ravel())


@pytest.mark.parametrize("encoding", WORDS)
def test_a_text_is_refused_until_its_encoding_is_given(tmp_path, encoding):
    written = " ".join(WORDS[encoding] * 20)
    file = save(tmp_path / "a", written.encode(encoding))
    with pytest.raises(UserError, match=r"dataset\.encoding"):
        text.load(file, 8, None)
    assert spelt(text.load(file, 8, encoding))[:40] == written[:40]


@pytest.mark.parametrize("encoding", WORDS)
def test_a_table_is_refused_until_its_encoding_is_given(load, encoding):
    saved = table(header="abcdy", labels=WORDS[encoding]).encode(encoding)
    with pytest.raises(UserError, match=r"dataset\.encoding"):
        load(saved)
    assert load(saved, encoding=encoding).classes == WORDS[encoding]


def test_a_stray_byte_is_refused_below_much_plain_text(tmp_path):
    file = save(tmp_path / "a", b"The river rose.\n" * 100_000 + b"5 \xb5m\n")
    with pytest.raises(UserError, match="is not text in UTF-8"):
        text.load(file, 8, None)


def test_an_encoding_may_be_given_when_a_run_resumes_if_it_gives_the_same_data(tmp_path):
    written = table(header="abcdy", labels=WORDS["cp1252"])
    keys = "dataset=file dataset.path=a dataset.test_path=a optimizer=adam evaluations=1 wandb.mode=disabled"
    save(tmp_path / "a", written.encode())
    succeeds(f"{keys} budget.steps=2 hydra.run.dir=r", tmp_path)
    save(tmp_path / "a", written.encode("cp1252"))
    assert_refused(train_command("resume=r budget.steps=4", tmp_path), "dataset.encoding")
    assert_refused(train_command("resume=r budget.steps=4 dataset.encoding=cp1251", tmp_path), "label")
    assert "Finished after 4 steps" in succeeds("resume=r budget.steps=4 dataset.encoding=cp1252", tmp_path)


def test_a_text_takes_no_more_memory_than_its_check_allows_for(tmp_path):
    length = 2_000_000
    file = save(tmp_path / "a", "The 水 rose today.  \n" * (length // 20))
    tracemalloc.start()
    try:
        text.load(file, 32, None).with_validation(0.1, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3 * text.BYTES_A_CHARACTER * length


def test_the_check_of_memory_counts_the_characters_of_a_packed_text(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 100_000)
    with pytest.raises(UserError, match="a third of this machine's"):
        text.load(save(tmp_path / "a", gzip.compress(b"The river rose.\n" * 1000)), 32, None)
