import pytest

import jaxfem as fem


@pytest.fixture
def mesh_from(tmp_path):
    """Reads the first of some texts, which are given by their files' names."""

    def read(files, **options):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return fem.read_mesh(tmp_path / next(iter(files)), **options)

    return read


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "measured.csv"

    def from_text(text, dim=1, *arguments, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return fem.read_measurements(path, dim, *arguments, **options)

    return from_text
