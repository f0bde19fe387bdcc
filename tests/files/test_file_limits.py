"""Files beyond the limits, damaged files, and files that try to run code."""

import contextlib
import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from cellfree_gym import Config, Layout, Site
from cellfree_gym.config_files import load_config
from cellfree_gym.files.layouts import load_layout

UNDER_A_CAP = """
import json, pathlib, resource, sys
import h5py, scipy.io
from cellfree_gym import load_config, load_layout

in_use = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 150 * 2**20,) * 2)
errors = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        (load_config if path.suffix in (".toml", ".json") else load_layout)(path)
    except ValueError as error:
        errors[path.name] = str(error)
print(json.dumps(errors))
"""


def npz(**shapes):
    """An archive of headers alone."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, shape in shapes.items():
            with archive.open(f"{name}.npy", "w") as member:
                if isinstance(shape, bytes):
                    member.write(shape)
                else:
                    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(member, header)
    return content.getvalue()


def mat(data_bytes=8, name_bytes=None, zeros=8, **shapes):
    """Compressed variables that declare `data_bytes`, and hold so many `zeros`."""
    content = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
    for name, shape in shapes.items():
        head = struct.pack("<10I", 14, 2**31, 6, 8, 6, 0, 5, 8, *shape)
        head += struct.pack("<2I", 1, name_bytes or len(name)) + name.encode()
        head += bytes(-len(name) % 8) + struct.pack("<2I", 9, data_bytes)
        packed = zlib.compress(head + bytes(zeros), 1)
        content += struct.pack("<2I", 15, len(packed)) + packed
    return content


def mat73(options=None, **shapes):
    """Arrays that are declared, but never written."""
    with h5py.File(content := io.BytesIO(), "w", userblock_size=512) as file:
        for name, shape in shapes.items():
            if isinstance(shape, tuple):
                file.create_dataset(name, shape[::-1], "f8", **options or {})
            else:
                file[name] = shape
    return b"MATLAB 7.3".ljust(512) + content.getvalue()[512:]


def oversized_files():
    for suffix, make in (("npz", npz), ("mat", mat), ("73.mat", mat73)):
        small, large = (2, 2), (5000, 10_000)
        yield f"rus.{suffix}", make(snr_db=(10**6, 10**6), angles_rad=small), "limit is 10,000"
        yield f"links.{suffix}", make(snr_db=(10**4, 10**5)), "limit is 50,000,000"
        yield f"angles.{suffix}", make(snr_db=small, angles_rad=large), "both must be"
        yield f"hollow.{suffix}", make(snr_db=large, angles_rad=large), "damaged"
        yield f"points.{suffix}", make(ru_positions_m=(10**8, 3)), "beyond its limit"
        yield f"version.{suffix}", make(format_version=large), "beyond its limit"
    yield "setups.npz", npz(snr_db=(2, 2, 10**9), angles_rad=(2, 2, 10**9)), "beyond its limit"
    yield "header.npz", npz(snr_db=b"\x93NUMPY\2\0\xff\xff\xff\x7f"), "damaged"
    yield "members.npz", npz(**{f"a{n}": b"" for n in range(10_001)}), "limit of 10,000"
    yield "length.mat", mat(2**31, snr_db=(2, 2), angles_rad=(2, 2)), "damaged"
    yield "bomb.mat", mat(zeros=2 * 10**8, format_version=(1, 1)), "damaged"
    yield "name.mat", mat(name_bytes=2**31, snr_db=(2, 2)), "damaged"
    chunks = {"chunks": (20_000, 20_000), "maxshape": (None, None)}
    yield "chunks.mat", mat73(chunks, format_version=(1, 1)), "chunks do not suit"
    yield "sparse.csv", b"ru,ue\n" + b"".join(b"%d,%d\n" % (n, n) for n in range(8000)), "limit is"
    yield "ues.csv", b"kind,x,y\n" + b"ue,1,2\n" * 100_001, "row 100002: more UEs"
    yield "links.csv", b"kind,x,y\n" + b"ru,1,2\nue,1,2\n" * 8000, "limit is 50,000,000"
    yield "lines.csv", b"\n" * 10**6, "more lines"
    yield "wide.csv", b"," * 10**6, "longer than"
    yield "big.csv", 2**32, "limit is"
    yield "big.toml", 2**32, "limit is"
    yield "ues.toml", b"num_ues = 1_000_000_000", "num_ues"
    yield "memory.toml", b"num_ues = 100_000\nrate_memory = 1_000_000", "limit is 16 GiB"
    yield "dots.toml", b"a." * 50_000 + b"a = 1", "more dots"
    yield "deep.toml", b"a = " + b"[" * 50_000, "not valid TOML"
    yield "deep.json", b"[" * 200_000, "not valid JSON"
    yield "digits.json", b'{"num_ues": ' + b"9" * 200_000 + b"}", "not valid JSON"


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space limit")
def test_oversized_files_are_refused_under_a_memory_cap(tmp_path):
    causes = {}
    for name, content, causes[name] in oversized_files():
        with (tmp_path / name).open("wb") as file:
            file.truncate(content) if isinstance(content, int) else file.write(content)
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, tmp_path], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    errors = json.loads(run.stdout)
    assert {
        name: errors.get(name) for name in causes if causes[name] not in errors.get(name, "")
    } == {}


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_loaded(tmp_path):
    path, proof = tmp_path / "trap.npz", tmp_path / "ran"
    trap = np.array([[Trap(proof)]], dtype=object)
    np.savez(path, snr_db=trap, angles_rad=[[0]])
    with pytest.raises(ValueError, match="pickled objects"):
        load_layout(path)
    np.savez(path, snr_db=[[-1]], angles_rad=[[0]], notes=trap)
    assert load_layout(path) == Layout([[-1]], [[0]])
    assert not proof.exists()
    with np.load(path, allow_pickle=True) as careless:
        careless["notes"]
    assert proof.exists()


def test_a_v73_file_reaches_no_other_file_and_no_plug_in(tmp_path):
    (tmp_path / "other").write_bytes(np.ones(1).tobytes())
    for content, cause in [
        (mat73({"external": str(tmp_path / "other")}, format_version=(1, 1)), "another file"),
        (mat73({"compression": "lzf"}, format_version=(1, 1)), "plug-in"),
        (mat73(format_version=h5py.ExternalLink(tmp_path / "other", "/a")), "class is link"),
    ]:
        (tmp_path / "w.mat").write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            load_layout(tmp_path / "w.mat")


def sound_files():
    arrays = {"snr_db": -np.eye(2, 3), "APpositions": [[1j], [9]], "UEpositions": np.eye(3) * 5}
    for suffix, save in [
        ("npz", lambda file: np.savez(file, **arrays)),
        ("npz", lambda file: np.savez_compressed(file, **arrays)),
        ("mat", lambda file: savemat(file, arrays)),
        ("mat", lambda file: savemat(file, arrays, do_compression=True)),
    ]:
        save(content := io.BytesIO())
        # SciPy writes the time into the header's text.
        yield (
            suffix,
            content.getvalue() if suffix == "npz" else b" " * 116 + content.getvalue()[116:],
        )
    yield "mat", mat73(snr_db=-np.eye(3, 2), angles_rad=np.eye(3, 2))
    yield "csv", b"ru,ue,snr_db,ru_x,ru_y,ue_x,ue_y\n1,a,-5,0,0,9,9\n2,a,-inf,20,0,9,9\n"
    yield "csv", b",0,1,2\nAP1,1.5,-2,\nAP2,3,-4e1,5\n"
    yield "csv", b"lat,lon,height\n52.5,13.4,30\n52.51,13.4 E,25\n"
    yield "csv", b'Plan\nkind;x (m);y;z\nru;1,5;2;9\n"ue";30;1.200,5;\n'
    yield (
        "toml",
        b"num_ues = 5\ntx_power_dbm = 2.5\nobjective = 'max_min'\n[layout]\npath = 'f.csv'",
    )
    layout = '{"format_version": 1, "snr_db": [[1, null]], "angles_rad": [[0, 1]]}'
    yield "json", f'{{"max_active": 5, "layout": {layout}}}'.encode()


edits = st.tuples(st.integers(0, 2**16), st.integers(0, 2), st.binary(max_size=2))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("suffix", "content"), list(sound_files()), ids=lambda x: x[:4])
@settings(max_examples=60)
@given(st.lists(edits, min_size=1, max_size=3))
def test_a_damaged_file_loads_or_raises_value_error(scratch, suffix, content, changes):
    damaged = bytearray(content)
    for position, removed, added in changes:
        start = position % len(damaged)
        damaged[start : start + (len(added) if suffix in ("npz", "mat") else removed)] = added
    path = scratch / f"f.{suffix}"
    path.write_bytes(damaged)
    with contextlib.suppress(ValueError):
        loaded = load_config(path) if suffix in ("toml", "json") else load_layout(path)
        assert isinstance(loaded, Config | Layout | Site)


@pytest.mark.parametrize(("suffix", "content"), list(sound_files())[:5], ids=lambda x: x[:4])
def test_a_file_that_is_cut_short_is_refused(tmp_path, suffix, content):
    path = tmp_path / f"f.{suffix}"
    path.write_bytes(content)
    assert load_layout(path).num_ues == 3
    for length in range(0, len(content), 1 + len(content) // 60):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=rf"f\.{suffix}: "):
            load_layout(path)


def test_a_mat_file_of_version_7_3_without_h5py_names_the_cure(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match=r"new.mat: .*pip install h5py, or save .* '-v7'$"):
        load_layout(tmp_path / "new.mat")
