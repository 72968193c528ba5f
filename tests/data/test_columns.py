import pandas as pd
import pytest

import powerbandit

FRAME = pd.DataFrame({"user": [1, 2], "step count": [412, 80], "étape": ["a", "b"]})
WRITERS = {
    "log.csv": lambda path: path.write_text("Our pilot\n" + FRAME.to_csv(index=False, sep=";"), encoding="utf-16"),
    "log.txt": lambda path: FRAME.to_csv(path, index=False, sep="\t"),
    "log.xlsx": lambda path: FRAME.to_excel(path),
    "log.parquet": lambda path: FRAME.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_columns_are_listed_in_order(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert powerbandit.log_columns(tmp_path / name) == list(FRAME.columns)


def test_spaces_may_be_the_separator(tmp_path):
    (path := tmp_path / "log.txt").write_text('"user" "steps"\n"1" 7 412\n"2" 8 80\n')
    assert powerbandit.log_columns(path) == ["user", "steps"]


def test_a_sheet_is_asked_for_where_several_could_be_the_log(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        FRAME.to_excel(book, sheet_name="first")
        FRAME[["user"]].to_excel(book, sheet_name="second")
    with pytest.raises(powerbandit.InputError, match="first, second"):
        powerbandit.log_columns(path)
    assert powerbandit.log_columns(path, sheet="second") == ["user"]
