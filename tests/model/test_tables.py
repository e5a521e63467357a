"""Tables as people save them give the clean file's numbers, or an error that names the place."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError, limits, read_table

CLEAN = "date,demand,price\n2024-01-01,21,2.5\n2024-01-02,1340,1234.75\n2024-01-03,7,-0.25\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def table(tmp_path, text, encoding="utf-8", **given):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    return read_table(tmp_path / "t.csv", **given)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace("demand,price", " Demand ,PRICE"),
        "Sales of 2024\n\n" + CLEAN.replace("\n2024-01-03", "\n\n,,\n2024-01-03") + " \n",
        "Exported,2024-05-01\nRows,3\n\n" + CLEAN,
        ",sold,sold\n" + CLEAN,
        CLEAN.replace("1340", '"1,340"').replace("1234", '"1,234').replace(".75", '.75"'),
        CLEAN.replace("-0.25", "\u22122.5e-1"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("1340", "1.340").replace("1234", "1.234"),
        GERMAN.replace("1234", "1\u00a0234").replace("2024-01-0", "31.01.202"),
    ],
)
def test_every_form_gives_the_same_numbers(text, tmp_path):
    found = table(tmp_path, text)
    assert [name.lower() for name in found] == ["date", "demand", "price"]
    assert (found["demand"].tolist(), found["demand"].dtype.kind) == ([21, 1340, 7], "i")
    assert len(found["date"][0]) == 10
    assert found["price"].tolist() == [2.5, 1234.75, -0.25]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_one_column_with_decimal_commas(encoding, tmp_path):
    assert table(tmp_path, "Größe\n2,5\n3\n4,25\n", encoding)["GRÖSSE"].tolist() == [2.5, 3, 4.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1340", ""), "row 3, column demand is empty. Fill in"),
        (CLEAN.replace("1340", "n/a"), "row 3, column demand has 'n/a', which is not a number"),
        (CLEAN.replace("1340", "NaN"), "row 3, column demand has 'NaN'"),
        (CLEAN.replace("1340", "1_340"), "row 3, column demand has '1_340'"),
        (CLEAN.replace("1340", "1,340"), "row 3 has 4 cells, and the header has 3"),
        (CLEAN.replace("1340", '"1340'), "row 3: unexpected end of data. Close its"),
        (CLEAN.replace("price\n", "price\nday,pcs,EUR\n"), "row 2, column demand has 'pcs'"),
        (CLEAN + "Total,1368,\n", "row 5 is a total"),
        ("demand\n" + "3\n" * 9 + "27\n", "row 11, column demand is the sum of the rows above"),
        (
            "day;demand\n1;21\n2;1.340\n",
            "row 3, column demand has '1.340', which may be 1.34 or 1340",
        ),
        ("day;demand\n1;2,5\n2;3.25\n", "row 3, column demand has '3.25'.*decimal mark ','"),
        ('demand\n1\n""\n3\n', "row 3, column demand is empty"),
        ("demand\n$5\n$2.50\n", "row 2, column demand has '.5'"),
        (CLEAN.replace("2024-01-02", "Subtotal Jan"), "row 3 is a total"),
        ("day,demand\n1,10\nday,demand,price\n2,5,1\n", "row 3 has 3 cells"),
        ("day;demand\n01.02;1.234\n02.02;987\n", "may be 1.234 or 1234"),
        ('id,demand\n"1,2",1.250\nb,3\n', "may be 1.25 or 1250"),
        (CLEAN + CLEAN, "row 5, column demand has 'demand'"),
        (CLEAN.replace("price", "Demand"), "two columns named demand"),
        (CLEAN.replace("demand", "demnad"), "Did you mean demnad"),
        ("1,2\n3,4\n", "has no header"),
        ("date,demand\n", "has no data"),
    ],
)
def test_nothing_is_dropped_or_guessed_in_silence(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        table(tmp_path, text)["demand"]


def test_a_stated_decimal_mark_settles_a_doubt(tmp_path):
    text = "day;demand\n1;21\n2;1.340\n"
    assert [table(tmp_path, text, decimal=x)["demand"][1] for x in ".,"] == [1.34, 1340]


def test_a_file_above_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 20)
    with pytest.raises(InputError, match="the limit is 20"):
        table(tmp_path, CLEAN)


def test_excel(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in [
        ["Sales"],
        [],
        ["date", "demand"],
        *([datetime.date.today(), x] for x in (3, 1.234)),
    ]:
        book.active.append(row)
    book.save(path)
    assert read_table(path)["demand"].tolist() == [3, 1.234]
    book.create_sheet("more").append([1])
    book.save(path)
    with pytest.raises(InputError, match="has the sheets Sheet, more"):
        read_table(path)
    path.write_bytes(b"PK")
    with pytest.raises(InputError, match="save it again"):
        read_table(path)


def test_series_samples_and_histories_share_the_reader(tmp_path):
    (path := tmp_path / "t.csv").write_text(GERMAN)
    d = Domain("all", horizon=3)
    price, demand = d.series("price", path), d.noise("w", "sample", data=path, column="Demand")
    d.reward(price - d.action("u", 0, 1) + demand + d.history(path, "DEMAND"))
    found = cgpo.inspect(d)
    assert (found["series"][0]["low"], found["series"][0]["high"]) == (-0.25, 1234.75)
    assert [(x["value_low"], x["value_high"]) for x in found["noise"]] == [(7, 1340)] * 2


def test_a_gap_in_a_data_frame_is_named():
    with pytest.raises(InputError, match="The column demand has NaN at position 1"):
        Domain("d").history(pd.DataFrame({" Demand": [1, np.nan, 3]}), "demand")
