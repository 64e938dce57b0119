"""CSV files as people save them."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmmcem as dm
from distmmcem.io.formats.text import batches, parsing, rows, stream
from distmmcem.io.places import scratch
from tests.helpers import assert_same_fit, cells_of, fit, make_data, run_cli

X = make_data(80, 3)[0] * [1, 1000, 1e-7]
X[0] = [np.nan, -2500.5, np.nan]
NAMES = ["größe", "b c", "d"]
FRAME = pd.DataFrame(X, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)


def to_csv(**options):
    return FRAME.to_csv(**{"index": False, **options})


def zipped(data):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("data.csv", data)
    return archive.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{pack.__module__: pack(CLEAN.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress, zipped)},
    "tabs": to_csv(sep="\t"),
    "pipes": to_csv(sep="|"),
    "semicolons": to_csv(sep=";"),
    "semicolons and decimal commas": to_csv(sep=";", decimal=","),
    "quoted decimal commas": to_csv(decimal=","),
    "aligned with spaces": to_csv(sep=" ", na_rep="NA").replace(" ", "   ").replace("b   c", "b c"),
    "spaces after separators": to_csv(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "crlf": to_csv(lineterminator="\r\n"),
    "cr": to_csv(lineterminator="\r"),
    "title": "Survey\n\n" + CLEAN,
    "title with commas": "Survey, wave 2, 2024\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "comments": "# made in 2024\n# rows: 80, columns: 3\n" + CLEAN,
    "numpy header": "# " + CLEAN,
    "excel hint": "sep=;\n" + to_csv(sep=";"),
    "blank lines": CLEAN.replace("\n", "\n\n") + "  \n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "pandas index": to_csv(index=True),
    "R write.csv": FRAME.rename(index=lambda i: str(i + 1)).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "R write.table": to_csv(index=True, index_label=False, sep=" ", na_rep="NA"),
    "unicode minus": CLEAN.replace(",-", ",\u2212"),
    **{
        f"units {line}": CLEAN.replace("d\n", f"d\n{line}\n", 1) for line in ("mm,kg/m²,%", "[a.u.],(°C),", "m s-1,1,K")
    },
    "units after a blank line": CLEAN.replace("d\n", "d\n\nµg/L,-,years\n", 1),
    "nul": CLEAN.replace("d\n", "d\0\n"),
    **{
        f"missing as {word}": to_csv(na_rep=word)
        for word in ("NA", "N/A", "NaN", "null", "NULL", "#N/A", ".", "?", " ", "#DIV/0!", "#VALUE!", "#WERT!", "nUll")
    },
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize("name", SAVED)
def test_the_same_numbers_to_the_last_bit(name, save):
    table = dm.open_table(save(SAVED[name]))
    assert table.columns == tuple(NAMES)
    np.testing.assert_array_equal(cells_of(table), X)


def test_a_windows_code_page(save):
    with pytest.warns(dm.DataWarning, match="Windows-1252.*encoding="):
        assert dm.open_table(save(CLEAN.encode("cp1252"))).columns == tuple(NAMES)
    assert dm.open_table(save("вес,рост\n1,2\n3,5\n".encode("cp1251")), encoding="cp1251").columns == ("вес", "рост")


@pytest.mark.parametrize(
    ("text", "options", "columns", "expected"),
    [
        (to_csv(header=False), {}, None, X),
        ("Title\n" + to_csv(header=False), {}, None, X),
        (pd.DataFrame(X).to_csv(index=False), {}, ("0", "1", "2"), X),
        (pd.DataFrame(X).to_csv(), {}, ("0", "1", "2"), X),
        (to_csv(na_rep="-999"), {"missing_values": -999}, tuple(NAMES), X),
        (to_csv(na_rep="n.d."), {"missing_values": "N.D."}, tuple(NAMES), X),
        (",0,1\n0,5,6\n1,7,8\n", {}, ("0", "1"), [[5, 6], [7, 8]]),
        ("Survey, wave two\n\nA,B\n1,2\n", {}, ("A", "B"), [[1, 2]]),
        ("# by Ann, in May\nday,count\n1,2\n", {}, ("day", "count"), [[1, 2]]),
        ("PAR1é,b\n10^3/uL,mg/100 g\n1,2\n", {}, ("PAR1é", "b"), [[1, 2]]),
        ("# a b\n1.5 2\n3 4\n", {}, ("a", "b"), [[1.5, 2], [3, 4]]),
        ("a,b\n1,2,\n2,3,7\n3,4,\n", {"columns": ["a"]}, ("a",), [[1], [2], [3]]),
        ("x\n1.5\n\n2\n", {}, ("x",), [[1.5], [2]]),
        ('x\n1.5\n""\n2\n', {}, ("x",), [[1.5], [np.nan], [2]]),
        ("x\n1,5\n2,25\n", {"delimiter": ";"}, ("x",), [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", {}, ("a", "b"), [[1, 5], [2, 25]]),
        ("a,b\nNA,NA\n,\n1,2\n", {}, ("a", "b"), [[np.nan, np.nan], [np.nan, np.nan], [1, 2]]),
        ('a,b\n"1,234.5","2,000"\n3,4\n', {}, ("a", "b"), [[1234.5, 2000], [3, 4]]),
        ("a;b\n1.234,5;2 000\n3;4\n", {}, ("a", "b"), [[1234.5, 2000], [3, 4]]),
        ("a;b\n1.234;2\n3;4\n", {"decimal": "."}, ("a", "b"), [[1.234, 2], [3, 4]]),
        ("2001,2002\n1,2\n3,4\n", {"header": True, "delimiter": ","}, ("2001", "2002"), [[1, 2], [3, 4]]),
        ("x,y\na,b\n1,2\n", {"skip_rows": 1}, ("a", "b"), [[1, 2]]),
        ("a,b\n<0.5,<2\n1,2\n3,4\n", {}, ("a", "b"), [[0.5, 2], [1, 2], [3, 4]]),
        ('a,t,b\n1,"two\nlines, one cell",2\n3,x,4\n', {"columns": ["b", "a"]}, ("b", "a"), [[2, 1], [4, 3]]),
    ],
)
def test_layouts(text, options, columns, expected, save):
    table = dm.open_table(save(text), **options)
    np.testing.assert_array_equal(cells_of(table), expected)
    assert table.columns == columns


ROWS = "".join(f"{i}.5,{i % 7}.25,{i % 3}.75\n" for i in range(3000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n" + ROWS + "1,oops,2\n", r"column 'b', row 3,001 \(line 3,002\): 'oops' is not a number"),
        ("a,b\n" + "1,<LOD\n" * 6 + "2,3\n" * 4, "column 'b', row 1 .*'<LOD'"),
        ("a,b\nM,M\n1,2\n3,4\n", "'M' is not a number.*second header line"),
        ("a,b\nlow,high\n1,2\n3,4\n5,6\n7,low\n", "'low' is not a number"),
        ('a,t\n1,"open\n' + "2,x\n" * 40_000, "line 2 cannot be split.*quote"),
        ("a,b,c\n" + ROWS + '1,"2,5",2\n', "decimal mark ','.*decimal="),
        ("a;b\n1.234;2\n3;4\n", "decimal mark or a thousands separator. Set decimal="),
        ('a,b\n"1,234",2\n3,4\n', "decimal mark or a thousands separator"),
        ("x\n1,5\n2,25\n", "two columns or one.*delimiter="),
        ("2001,2002,2003\n" + ROWS[:400].rpartition("\n")[0], "header or a row of data. Set header="),
        ("country,2021,2020,2019\n" + ROWS.replace("\n", "\nx,")[:-2].join(["x,", ""]), "header or a row of data"),
        ("2019,2020\n" + "900,2500\n3100,1200\n" * 9 + "1.5,2\n", "header or a row of data"),
        ("0,1,2\n" + "5,0,3\n1,1,7\n" * 9, "header or a row of data"),
        ("1.5,oops,0.5\n" + ROWS, "header or a row of data"),
        ("a,b,c\n" + ROWS + "1,2\n", "line 3,002.*2 cell.*has 3"),
        ("a,b,c\n" + ROWS + "1,2,3,4\n", "line 3,002.*4 cell"),
        ("a,t,when\n1,x,2024-01-02\n2,y,2024-01-03\n", r"'t' \(text\), 'when' \(dates or times\).*columns="),
        ("a,a\n1,2\n", "More than one column is called 'a'"),
        ("", "is empty"),
        ("a,b\n", "no rows of data"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-30], "cut short or damaged"),
        (bytes(range(256)) * 20, "is not text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_wrong_or_ambiguous_is_named(text, message, save):
    with pytest.raises(ValueError, match=message):
        dm.open_table(save(text))


def test_stray_quotes_that_swallow_rows(save):
    with pytest.warns(dm.DataWarning, match="line 3: a quoted cell runs on over lines"):
        dm.open_table(save('n\tx\na\t1\n"\t2\nb\t3\n"\t4\nc\t5\n'), columns=["x"])


def test_a_summary_row(save):
    with pytest.warns(dm.DataWarning, match="last row.*'Total'"):
        dm.open_table(save("n,x\na,1\nb,2\nTotal,3\n"), columns=["x"])


def test_a_large_file_is_parsed_once_and_not_held_in_memory(save, monkeypatch, small_blocks):
    rows = make_data(3000)[0]
    path, passes, read_batches = (
        save(pd.DataFrame(rows, columns=list("abcd")).to_csv(index=False)),
        [],
        parsing.read_batches,
    )
    monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", 10_000)
    monkeypatch.setattr(parsing, "_BATCH_CELLS", 1000)
    monkeypatch.setattr(parsing, "read_batches", lambda *arguments: passes.append(1) or read_batches(*arguments))
    model = fit(path, memory="stream")
    labels = model.predict(path)
    assert not isinstance(dm.open_table(path, columns=["a", "c"]).cells, np.ndarray)
    assert isinstance(labels, da.Array)
    np.testing.assert_array_equal(labels.compute(), model.predict(rows))
    assert len(passes) == 1
    assert_same_fit(model, fit(rows))
    np.testing.assert_array_equal(cells_of(save(CLEAN)), X)


@pytest.mark.parametrize("lines", ["Your age?,Your height?\nyears,cm", "-,-", "-----,-----"])
def test_descriptions_or_dashes_under_the_header(lines, save):
    with pytest.warns(dm.DataWarning, match="line 2: .*passed over as a second line of the header"):
        table = dm.open_table(save(f"Q1,Q2\n{lines}\n31,170\n45,182\n"))
    assert (table.columns, table.cells.tolist()) == (("Q1", "Q2"), [[31, 170], [45, 182]])


CELLS = st.sampled_from(
    ["1", "", " ", " x", "x ", '"a,b"', ' "a,b"', '" a"', '"a\nb"', 'a"b', '"a""b"', '"a"b', '"', "é"]
)


@settings(max_examples=300)
@given(st.lists(st.lists(CELLS, min_size=1, max_size=3), min_size=1, max_size=3), st.sampled_from(["\n", "\r\n", "\r"]))
def test_arrow_splits_only_what_it_splits_as_python_does(table, ending):
    text = "".join(",".join(cells) + ending for cells in table)
    block = stream.Lines(1, stream.count_lines(text), text)
    if (columns := rows.split_columns(block, ",", 2, [0, 1])) is not None:
        found = [[cell.as_py() for cell in cells] for cells in zip(*columns, strict=True)]
        assert list(enumerate(found, 1)) == list(rows.split_rows(block.split(), ",", 1))


@pytest.mark.parametrize("n_cells", [1, 2, 3, 7, 1000])
def test_rows_and_line_numbers_do_not_depend_on_where_blocks_end(n_cells, save, monkeypatch):
    monkeypatch.setattr(parsing, "_BATCH_CELLS", n_cells)
    notes = ["plain", "two\r\nlines", "a, b", "", 'five\n\n\n"more"\nlines'] * 8
    text = "Title\r\n\r\n" + pd.DataFrame({"x": range(40), "note": notes}).to_csv(index=False, lineterminator="\r\n")
    table = dm.open_table(save(text), columns="x")
    assert table.cells[:, 0].tolist() == list(range(40))
    assert pd.concat(table.layout.records(["note"]))["note"].tolist() == notes
    with pytest.raises(ValueError, match=r"row 41 \(line 85\): 'oops'"):
        dm.open_table(save(text + "\r\noops,x"), columns="x")


def test_the_limit_on_a_line(save, monkeypatch):
    text, limit = f"a,note\n1,x\n2,{'x' * 200_000}\n3,x\n", csv.field_size_limit()
    assert dm.open_table(save(text), columns="a").cells.tolist() == [[1], [2], [3]]
    assert csv.field_size_limit() == limit
    monkeypatch.setattr(stream, "MOST_LINE_CHARACTERS", 100_000)
    with pytest.raises(ValueError, match="line 3 is too long: the limit on a line is 100,000 characters"):
        dm.open_table(save(text), columns="a")


def test_a_wide_file_is_refused_from_its_header_and_only_chosen_columns_are_parsed(save, monkeypatch, tmp_path):
    values = np.random.default_rng(0).integers(1000, size=(12, 1100)) / 8
    path, asked = save(pd.DataFrame(values).add_prefix("v").to_csv(index=False)), []
    monkeypatch.setattr(batches, "split_columns", lambda *given: asked.append(given[-1]) or rows.split_columns(*given))
    wider = tmp_path / "wider.csv"
    pd.DataFrame(np.tile(values[:3], 19)).add_prefix("v").to_csv(wider, index=False)
    with pytest.raises(ValueError, match="20,900 columns; the limit is 20,000"):
        dm.open_table(wider)
    assert "the limit is 20,000. Choose some with --columns" in run_cli("fit", wider, "-g1", status=1).stderr
    assert not asked
    np.testing.assert_array_equal(dm.open_table(path, columns=["v1099", "v3"]).cells, values[:, [1099, 3]])
    assert asked == [[3, 1099]]
    run_cli("convert", path, tmp_path / "wide.zarr")
    np.testing.assert_array_equal(cells_of(tmp_path / "wide.zarr"), values)


def test_a_pattern_joins_files_by_their_headers(tmp_path):
    FRAME[:30].to_csv(tmp_path / "part-2.csv", index=False)
    FRAME[:0].to_csv(tmp_path / "part-3.csv", index=False)
    FRAME[30:50][NAMES[::-1]].to_csv(tmp_path / "part-9.csv.gz", index=False, sep=";", decimal=",")
    FRAME[50:].to_csv(tmp_path / "part-10.csv")
    (FRAME + 1).to_csv(tmp_path / "other.csv")
    table = dm.open_table(tmp_path / "part-*")
    assert table.columns == tuple(NAMES)
    np.testing.assert_array_equal(table.cells, X)

    FRAME[:2][NAMES[:2]].to_csv(tmp_path / "part-11.csv", index=False)
    with pytest.warns(dm.DataWarning, match="part-11.csv has no column 'd'"):
        np.testing.assert_array_equal(cells_of(tmp_path / "part-*")[80:], X[:2] * [1, 1, np.nan])
    FRAME[1:].to_csv(tmp_path / "part-11.csv", index=False, header=False)
    with pytest.raises(ValueError, match=r"part-11.csv has the columns 0, 1, 2, which cannot be matched"):
        dm.open_table(tmp_path / "part-*")
    with pytest.raises(FileNotFoundError, match="no file matches the pattern"):
        dm.open_table(tmp_path / "typo-*")


def test_files_share_their_decimal_mark(tmp_path):
    (tmp_path / "1.tsv").write_text("a\tb\n1,5\t2\n")
    (tmp_path / "2.tsv").write_text("a\tb\n1.234\t3\n")
    with pytest.raises(ValueError, match=r"2.tsv, column 'a', row 1 .* decimal mark or a thousands separator"):
        dm.open_table(tmp_path / "?.tsv")


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_table_of_words_is_refused_by_its_columns(delimiter, tmp_path):
    (path := tmp_path / "votes.csv").write_text("party,V1,V2\nleft,y,\nright,n,y\n".replace(",", delimiter))
    with pytest.raises(ValueError, match="'party', 'V1', 'V2'"):
        dm.open_table(path)
