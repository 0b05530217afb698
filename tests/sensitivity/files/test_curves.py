"""Forward curves as exchanges publish them."""

import numpy as np
import pytest

from sensitivity import read_curves

FIRSTS = [17 / 365.25, 48 / 365.25, 76 / 365.25]  # from 15 December to 1 January, and so on


@pytest.fixture
def curves(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), "utf-8")
        return read_curves(tmp_path / "a.csv", **{"as_of": "2026-12-15"} | options)

    return read


@pytest.mark.parametrize(
    "labels",
    [
        "CLF27,CLG27,CLH27",
        "CLF7,CLG7,CLH7",
        "NGF2027,NGG2027,NGH2027",
        "F27,G27,H27",
        "CLF27.NYM,CLG27.NYM,CLH27.NYM",
        "CL F27,CL G27,CL H27",
        "cu2701,cu2702,cu2703",
        "CF701,CF702,CF703",
        "202701,202702,202703",
        "2027-01,2027-02,2027-03",
        "1/2027,2/2027,3/2027",
        "Jan27,Feb27,Mar27",
        "JAN 2027,FEB 2027,MAR 2027",
        "Jan '27,Feb '27,Mar '27",
        "1 Jan 2027,1 Feb 2027,1 Mar 2027",
        "CL Jan 27,CL Feb 27,CL Mar 27",
        "01.01.2027,01.02.2027,01.03.2027",
        "CLF27 (Jan '27),CLG27 (Feb '27),CLH27 (Mar '27)",
    ],
)
def test_contracts_in_any_spelling_down_or_across(curves, labels):
    rows = (f"{label},{70 + i}" for i, label in enumerate(labels.split(",")))
    for text in ("contract,settle|" + "|".join(rows), f"Date,{labels}|2026-12-15,70,71,72"):
        curve = curves(text).on()
        assert curve.maturities == pytest.approx(FIRSTS)
        assert curve.prices.tolist() == [70, 71, 72]


@pytest.mark.parametrize(
    ("text", "months", "prices"),
    [
        ("c,price|M1,70|M2,71|M3,72", [1, 2, 3], [70, 71, 72]),
        ("Tenor (m),price|1,70|2,71|6,72", [1, 2, 6], [70, 71, 72]),
        ("Months ahead,price|1,70|2,71|6,72", [1, 2, 6], [70, 71, 72]),
        ("Rank,price|1,70|2,71", [1, 2], [70, 71]),
        ("Spot,70|3M,71|1Y,72", [0, 3, 12], [70, 71, 72]),
        (
            "Month,Settle|Cash,440'0|Mar 27,444'2|May 27,448'6s",
            [0, 2.5, 4.5],
            [440, 444.25, 448.75],
        ),
        (
            "Month,Settle|Mar 27,444-2|May 27,448 3/4|Jul 27,450½",
            [2.5, 4.5, 6.5],
            [444.25, 448.75, 450.5],
        ),
        (
            "Month,Open,Last,Settle,Volume|MAR 27,1.5,2.5,70.1,9|MAY 27,1.5,2.5,71.1,8",
            [2.5, 4.5],
            [70.1, 71.1],
        ),
        ("Product,Price|Q1-27,70|Q2-27,71|Cal-27,99|Cal-28,72", [1.6, 4.5, 17.5], [70, 71, 72]),
        ("Month,Year,Price|Mar,2027,70|May,2027,71|Jul,2027,72", [2.5, 4.5, 6.5], [70, 71, 72]),
        (
            "Time,Contract,Last|2026-12-15 17:58,CLH27,70|2026-12-14 09:00,CLK27,71",
            [2.5, 4.5],
            [70, 71],
        ),
        ("Contract,Expiry,Last|CLH27,2027-02-22,70|CLK27,2027-04-20,71", [2.3, 4.1], [70, 71]),
        ("Date,Contract 1,Contract 2|2026-12-14,60,61|2026-12-15,70,71", [1, 2], [70, 71]),
        (
            "date,expiry,settle|2026-12-14,2027-01-15,6|2026-12-14,2027-02-15,7|2026-12-15,2027-01-15,8"
            "|2026-12-15,2027-02-15,9",
            [1, 2],
            [8, 9],
        ),
    ],
)
def test_tenors_eighths_strips_and_other_columns(curves, text, months, prices):
    curve = curves(text).on()
    assert 12 * curve.maturities == pytest.approx(months, abs=0.06)
    assert curve.prices.tolist() == prices


def test_the_eias_table_gives_the_day_asked_for_or_the_latest(curves):
    names = [f"Cushing OK Crude Oil Future Contract {n} (Dollars per Barrel)" for n in (1, 2)]
    rows = '"Apr 17, 2020",18.27,25.03|"Apr 20, 2020",-37.63,20.43|"Apr 21, 2020",10.01,'
    found = curves(
        f"Back to Contents,Data 1: Prices|Sourcekey,RCLC1,RCLC2|Date,{','.join(names)}|{rows}"
    )
    assert (found.named, found.unit) == (False, "(Dollars per Barrel)")
    assert found.on().prices.tolist() == [10.01]
    assert found.on("2020-04-19").day == np.datetime64("2020-04-17")
    assert "negative price" in found.on("2020-04-20").notes[0]
    with pytest.raises(ValueError, match="No curve was quoted by 2020-01-01"):
        found.on("2020-01-01")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Tenor (lunar),price|1,70|2,71", "no unit that is known"),
        ("Month,price|Mar 27,70|Mar 27,71|May 27,72", "duplicate"),
        ("Month,price|Mar 25,70|Mar 27,71", "is before 2026-12-15"),
        ("Month,price|Mar 27,70|Soon,71|May 27,72", "'Soon' is not a maturity"),
        ("Month,Bid,Ask|Mar 27,70,71|May 27,72,73", "Several columns"),
    ],
)
def test_what_could_be_misread_is_refused(curves, text, cause):
    with pytest.raises(ValueError, match=cause):
        curves(text).on()
