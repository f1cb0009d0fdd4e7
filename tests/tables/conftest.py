import pytest

from epibayes.tables import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read a file with this content: bytes, or text in which " / " ends a line."""
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read_content(content, **options):
        raw = content if isinstance(content, bytes) else content.replace(" / ", "\n").encode()
        path.write_bytes(raw)
        return read_table(path, **options)

    return read_content
