"""Gains as text: a matrix, or one link in each row."""

import io

import numpy as np
import pandas as pd
import pytest

from cellfree_gym import Layout, LayoutSet, load_layout

pytestmark = pytest.mark.filterwarnings("error")

SNR = np.array([[10.5, -3, -np.inf], [0.25, 7, 22], [1, -2, 3]])
ANGLES = np.array([[0.5, 1, 0], [-1, -2, 3], [2, 1, -1]])
PLAIN = "10.5,-3,-inf\n0.25,7,22\n1,-2,3\n"
LINKS = "ru,ue,snr_db,angles_rad\n" + "".join(
    f"{ru + 1},{10 * ue},{SNR[ru, ue]},{ANGLES[ru, ue]}\n"
    for ru, ue in reversed(np.argwhere(np.isfinite(SNR)))
)


def by_numpy(**options):
    np.savetxt(text := io.StringIO(), SNR, **options)
    return text.getvalue()


def load(folder, text, name="snr_db.csv", **options):
    (folder / name).write_text(text, encoding="utf-8")
    (folder / "angles.csv").write_text("0.5,1,0\n-1,-2,3\n2,1,-1")
    return load_layout(folder / name, **options)


MATRICES = {
    "plain": PLAIN,
    "numpy": by_numpy(header="SNR in dB"),
    "aligned": by_numpy(fmt="%9.2f"),
    "fenced": f"```csv\n{PLAIN}```",
    "matlab": PLAIN.replace("inf", "Inf"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted": "\n".join(f'"{row}"'.replace(",", '","') for row in PLAIN.split()),
    "title, empty rows and a last delimiter": "Gains\n\n" + PLAIN.replace("\n", ",\n,,,\n"),
    "pandas": pd.DataFrame(SNR).to_csv(),
    "pandas without index": pd.DataFrame(SNR).to_csv(index=False),
    "pandas without header": pd.DataFrame(SNR).to_csv(header=False),
    "labels": pd.DataFrame(SNR, ["AP1", "AP2", "AP3"], ["UE1", "UE2", "UE3"]).to_csv(),
    "numbers as labels": pd.DataFrame(SNR, [301, 17, 44], [5, 8, 13]).to_csv(),
    "a named index": pd.DataFrame(SNR, [301, 17, 44], list("abc")).to_csv(index_label="RU"),
}


@pytest.mark.parametrize("text", MATRICES.values(), ids=MATRICES)
def test_matrices_as_people_save_them(tmp_path, text):
    assert load(tmp_path, text, angles_rad="angles.csv") == Layout(SNR, ANGLES)


def test_a_matrix_is_named_as_its_file_and_takes_positions_from_a_site(tmp_path):
    (tmp_path / "site.csv").write_text("kind,x,y\nru,0,0\nue,10,10\nue,0,-5")
    with pytest.raises(ValueError, match=r"kind,x,y.*layout.snr_db=PL"):
        load(tmp_path, "100,90", "PL.csv")
    options = {"positions": "site.csv", "tx_power_dbm": 20, "noise_dbm": -94}
    layout = load(tmp_path, "100,90", "PL.csv", pathloss_db="PL", **options)
    assert layout.snr_db.tolist() == [[14, 24]]
    np.testing.assert_allclose(layout.angles_rad, [[np.pi / 4, -np.pi / 2]])


def test_random_directions_are_asked_for_and_repeat(tmp_path):
    first, second = (load(tmp_path, PLAIN, angles_rad="random") for _ in range(2))
    assert first == second
    assert len(np.unique(first.angles_rad)) == 9


def test_links_in_any_order_and_a_missing_row_is_no_link(tmp_path):
    assert load(tmp_path, LINKS) == Layout(SNR, ANGLES)
    own = LINKS.replace("ru,ue,snr_db,angles_rad", "tx,rx,SNR (dB),phi")
    assert load(tmp_path, own, ru="tx", ue="rx", angles_rad="phi") == Layout(SNR, ANGLES)


def test_links_with_positions_a_power_and_setups(tmp_path):
    text = (
        "setup,AP,user,Path loss (dB),ap_x,ap_y,ue_x (km),ue_y (km),tx_power_dbm\n"
        "1,west,b,100,0,0,0,0.1,20\n1,west,a,90,0,0,0.1,0,20\n2,west,b,95,0,0,-0.1,0,20\n"
        "2,west,a,105,0,0,0.1,0.1,20\n"
    )
    layouts = load(tmp_path, text, noise_dbm=-94)
    assert isinstance(layouts, LayoutSet)
    assert [layout.snr_db.tolist() for layout in layouts] == [[[14, 24]], [[19, 9]]]
    degrees = [np.degrees(layout.angles_rad[0]) for layout in layouts]
    np.testing.assert_allclose(degrees, [[90, 0], [180, 45]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN, "needs angles_rad.*layout.angles_rad=random"),
        (PLAIN.replace(",22", ""), "row 2 has 2 cells, but row 1 has 3"),
        (PLAIN.replace("-3", "-3x"), "row 1: '-3x' is not a number"),
        (MATRICES["labels"] + "Total,1,2,3", "row 5: 'Total' looks like a summary"),
        (LINKS + "3,0,4,1\n", "rows 4 and 10 are the same link"),
        (LINKS + ",0,4,1\n", "row 10: ru is missing"),
        (LINKS.replace("22.0", ""), r"\[1, 2\] is NaN or empty.*no_link"),
        (LINKS.replace("snr_db", "beta"), r"'beta' \(3×3\).*layout.snr_db=beta"),
        ("ru,ue,snr_db,ru_x,ru_y\n1,1,-1,0,0\n1,2,-1,5,0", "row 2: the RU's position"),
        ("ru,ue,snr_db\n", "no row"),
    ],
)
def test_errors_name_file_row_and_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=rf"snr_db\.csv: .*{cause}"):
        load(tmp_path, text)
