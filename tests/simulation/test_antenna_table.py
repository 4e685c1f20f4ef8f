import numpy as np
import pytest

from mrop_plugin.core.errors import DataError
from mrop_plugin.simulation.arrays import load_array

POSITIONS = [[5109243.25, 2006797.5, -3239112.75], [5109256.5, 2006813.125, -3239082.0]]
ROWS = """5109243.25 2006797.5 -3239112.75 13.5 Ré1 ALT-AZ
5109256.5 2006813.125 -3239082 13.5 B ALT-AZ
"""
PLAIN = "#X Y Z dish_diam station mount\n" + ROWS
FORMS = {
    "plain": PLAIN.encode(),
    "no header": ROWS.encode(),
    "marked": ROWS.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "western": PLAIN.encode("cp1252"),
    "blank lines": ROWS.replace("\n", "\r\n\r\n").encode(),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "comma": PLAIN.replace(" ", ", ").encode(),
    "tabs": PLAIN.replace(" ", "\t").encode(),
    "decimal commas": ROWS.replace(" ", ";").replace(".", ",").encode(),
    "spaced decimal commas": ROWS.replace(".", ",").encode(),
    "quoted": "\n".join('"' + row.replace(" ", '","') + '"' for row in ROWS.splitlines()).encode(),
    "minus sign": ROWS.replace(" -", " −").encode(),
    "titled": f"Array of 2 dishes\n{ROWS}# 1111111 2222222 3333333 is gone\nEnd\n".encode(),
    "name first": "Ré1 5109243.25 2006797.5 -3239112.75 13.5\n"
    "B 5109256.5 2006813.125 -3239082 13.5".encode(),
    "reordered": "Name;Diameter (m);Z [m];Y [m];X [m]\n"
    "Ré1;13,5;-3.239.112,75;2.006.797,5;5.109.243,25\n"
    "B;13,5;-3.239.082;2.006.813,125;5.109.256,5".encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_array(tmp_path, form):
    (tmp_path / "a.txt").write_bytes(FORMS[form])
    array = load_array(tmp_path / "a.txt")
    assert np.array_equal(array.positions, POSITIONS)
    assert list(array.diameters) == [13.5, 13.5] and array.antenna_names == ("Ré1", "B")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no antennas"),
        (ROWS.splitlines()[0], "from 2"),
        (ROWS.replace("5109243.25", "n/a"), "line 1"),
        (ROWS.replace("5109243.25", "#VALUE!").replace(" ", ","), "line 1"),
        (ROWS + "5109256.5 200", "line 3"),
        (ROWS.replace(".", ",").replace(" ", ","), "ITRF"),
        (ROWS + "10218499.75 4013594.5 -6478224.0 27 Total\n", "Line 3 .* km from the Earth"),
        (ROWS + ROWS.splitlines()[0] + " (mean)\n", "Line 3 .* no antenna"),
        ("0 0 0\n10 20 0\n", "not local"),
        (2 * ROWS.splitlines(keepends=True)[0], "one place"),
        ("PK\3\4", "not a text table"),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text, "utf-8")
    with pytest.raises(DataError, match=message):
        load_array(tmp_path / "a.txt")


@pytest.mark.parametrize("name", ["vlaa", "meerkat"])
def test_real_tables_are_read_as_numpy_reads_them(test_data, name):
    path = test_data / "arrays" / f"{name}.itrf.txt"
    assert np.array_equal(load_array(path).positions, np.loadtxt(path, usecols=(0, 1, 2)))
