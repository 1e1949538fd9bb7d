import pytest
from matplotlib.image import imread
from mesh_samples import GMSH2, SU2


def test_the_default_is_the_periodic_square(cli):
    run = cli("mesh", "mesh.cells=200", "mesh.style=quads")
    result = run.result
    assert (result["cells"], result["boundaries"], result["periodic_pairs"]) == (200, {}, 20)
    assert result["area"] == pytest.approx(1)
    assert result["quality"]["max_angle"] == pytest.approx(90)
    assert imread(run.folder / "mesh.png").std() > 0.05


def test_a_file_reports_its_own_groups(cli, tmp_path):
    (tmp_path / "square.su2").write_text(SU2.replace("inlet", "_$in^$"))
    result = cli("mesh", "mesh.path=square.su2", "mesh.scale=3").result
    assert (result["cells"], result["area"], result["boundaries"]) == (2, 9, {"_$in^$": 1, "unmarked": 3})


def test_a_case_meshes_its_own_domain(cli):
    result = cli("mesh", "case=forward_step", "mesh.cells=400").result
    assert result["cells"] == pytest.approx(400, rel=0.05)
    assert result["area"] == pytest.approx(2.52)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("mesh.path=cut.msh", "cut.msh: line 16"),
        ("mesh.path=absent.msh", "absent.msh"),
        ("mesh.cells=99999999", "limit"),
    ],
)
def test_mistakes_exit_with_2(cli, tmp_path, override, message):
    (tmp_path / "cut.msh").write_text(GMSH2[:-20])
    run = cli("mesh", override)
    assert run.code == 2
    assert message in run.output
