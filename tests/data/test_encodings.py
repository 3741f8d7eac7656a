"""Texts and tables in legacy encodings, and the memory that a text takes."""

import gzip
import tracemalloc

import pytest
from saving import save, table

from sdlbfgs.data import limits, text
from sdlbfgs.errors import UserError

RUSSIAN = "Вода в реке поднялась после дождя, и мы измерили её уровень утром и вечером.\n"
CHINESE = "下雨以后河里的水位上升了。我们在早上和晚上各测量了一次。\n"
JAPANESE = "雨のあとで川の水位が上がったので、朝と夕方に測りました。\n"
OTHER_SCRIPTS = {
    "cp1251": RUSSIAN,
    "koi8-r": RUSSIAN,
    "cp866": RUSSIAN,
    "gbk": CHINESE,
    "big5": "下雨以後河裡的水位上升了。我們在早上和晚上各測量了一次。\n",
    "shift_jis": JAPANESE,
    "euc-jp": JAPANESE,
    "cp949": "비가 온 뒤에 강물이 불어나서 우리는 아침과 저녁에 수위를 재었습니다.\n",
    "cp1253": "Μετά τη βροχή ανέβηκε η στάθμη του ποταμού και τη μετρήσαμε δύο φορές.\n",
}
WESTERN = [
    "Nach dem Regen war die Größe des Flusses für alle überraschend.\n",
    "Après la pluie, l\u2019été a été très doux à côté du fleuve.\n",
    "A medição da água não é fácil, e as informações são poucas.\n",
    "It\u2019s “only” 20°C \u2013 and it costs £5 or 6 €…\n",
]


def spelt(dataset):
    return "".join(dataset.classes[k] for k in dataset.train.features.ravel())


@pytest.mark.parametrize("encoding", OTHER_SCRIPTS)
def test_a_text_in_another_script_is_refused_with_an_encoding_that_reads_it(tmp_path, encoding):
    written = OTHER_SCRIPTS[encoding] * 5
    file = save(tmp_path / "a", written.encode(encoding))
    with pytest.raises(UserError, match=r"dataset\.encoding, probably to") as refusal:
        text.load(file, 8, None)
    advised = str(refusal.value).split()[-1].rstrip(".")
    assert written.startswith(spelt(text.load(file, 8, advised)))


def test_another_script_is_found_below_much_english(tmp_path):
    file = save(tmp_path / "a", ("The river rose.\n" * 100_000 + RUSSIAN).encode("cp1251"))
    with pytest.raises(UserError, match="probably to cp1251"):
        text.load(file, 8, None)


@pytest.mark.parametrize("line", WESTERN, ids=range(4))
def test_a_western_text_is_read_with_a_note(tmp_path, line):
    dataset = text.load(save(tmp_path / "a", (line * 5).encode("cp1252")), 8, None)
    assert spelt(dataset).startswith(line)
    assert "read as Windows-1252 (or set dataset.encoding" in dataset.description


def test_another_latin_encoding_is_suggested(tmp_path):
    polish = "Po deszczu woda w rzece podniosła się, więc mierzyliśmy ją dwa razy w ciągu dnia.\n" * 5
    assert "perhaps to cp1250" in text.load(save(tmp_path / "a", polish.encode("cp1250")), 8, None).description


def test_a_run_that_began_on_garbled_text_goes_on_with_it(tmp_path):
    file = save(tmp_path / "a", (RUSSIAN * 5).encode("cp1251"))
    assert spelt(text.load(file, 8, None, stored={"checksum": 0})) == spelt(text.load(file, 8, "cp1252"))


@pytest.mark.parametrize(
    ("encoding", "labels"), [("cp1251", ["здоров", "болен"]), ("gbk", ["健康", "生病"]), ("cp949", ["건강", "환자"])]
)
def test_a_table_in_another_script_is_warned_of(load, encoding, labels):
    saved = table(header="abcdy", labels=labels).encode(encoding)
    assert "Warning: my-images is not UTF-8, and is garbled" in load(saved).description
    dataset = load(saved, encoding=encoding)
    assert dataset.classes == sorted(labels)
    assert "Warning" not in dataset.description


def test_a_western_table_is_not_warned_of(load):
    assert "Warning" not in load(table(labels=["não", "sí"]).encode("cp1252")).description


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
