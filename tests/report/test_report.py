"""The report of an inversion, read as a browser would."""

import base64
from html.parser import HTMLParser

import pytest
from cases import MESHES, lens_case, run

NAME = "<img src=x onerror=alert(1)> & {{ 7 * 7 }} $é$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("changes", "ranks"),
    [
        (["data.estimate_source=true", "parallel.mesh_ranks=2", "report.uncertainty=9"], 2),
        (["inversion.metric=data-driven", "model.truth="], 1),
        (["inversion.metric=variable", f"mesh.file={MESHES / 'hills_triangles.msh'}"], 1),
    ],
    ids=["split mesh", "no auxiliary sources or truth", "mesh file"],
)
def test_is_one_file_in_which_names_stay_text(tmp_path, changes, ranks):
    (folder := tmp_path / NAME).mkdir()
    options = [f"--set={change}" for change in (*changes, "inversion.max_evaluations=3")]
    done = run("invert", lens_case(folder), "--out", folder / NAME, *options, ranks=ranks)
    assert done.returncode == 0, done.stderr
    page = Page(folder / NAME / "report.html")
    assert page.text.count(NAME) >= 3
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) >= 10 + 2 * (ranks == 2)
    assert "left out." in page.text
    assert "Bad traces" not in page.text
    assert "counts less" not in page.text
    assert "The search held out shots" in page.text
    assert not (folder / NAME / "gathers.png").exists()
    for source in sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert ("Model error" in page.text) == ("model.truth=" not in changes)
