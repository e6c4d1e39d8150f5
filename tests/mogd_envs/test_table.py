import numpy as np
import pytest

from mogd_envs._popularity import read_trace

COUNTS = np.array([[1200.5, 30], [7, 0.25], [40, 2]])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1200.5,30\n7,0.25\n40,2", "utf-8"),
        ("1.2005e3   30\n7   .25\n40 2\n", "utf-8"),
        (",a,b\n0,1200.5,30\n1,7,0.25\n2,40,2\n", "utf-8"),
        ('Requests\n\nday,a,b\nMo,"1,200.5",30\nTu,7,0.25\nWe,40,2\nTotal,1247.5,32.25\n', "utf-8"),
        (
            "sep=;\r\nTag;Ä;Ö\r\n1.2.2025;1.200,5;30\r\n;;\r\n2.2.2025;7;0,25\r\n3.2.2025;40;2",
            "cp1252",
        ),
        ("a\tb\tSum\r1\xa0200,5\t30\t1230,5\r7\t0,25\t7,25\r40\t2\t42\r", "utf-16"),
    ],
)
def test_a_sheet_gives_the_trace_of_its_numbers(tmp_path, text, encoding):
    (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_trace(tmp_path / "sheet.csv", 2), read_trace(COUNTS, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.200;30\n7;5\n40;2", "1.200 in line 1 may hold thousands or decimals"),
        ("a,b\n5,30\n7,#N/A\n40,2", "line 3 has '#N/A', which is not a number"),
        ("a,b\n#DIV/0!,30\n7,5\n40,2", "line 2 has '#DIV/0!'"),
        ("a;b\n5;30\n#NV;#NV\n7;5\n40;2", "line 3 has '#NV'"),
        ("5,30\n7,5\n40", "line 3 has an empty or missing cell"),
        ("PK\x03\x04", "Save the sheet as CSV"),
        ("", "no row of numbers"),
    ],
)
def test_a_doubtful_sheet_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "sheet.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_trace(tmp_path / "sheet.csv", 2)
