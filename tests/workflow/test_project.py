import pandas as pd
import pytest

from micmac.errors import InputError
from micmac.scaffold import shipped_workflow, start_project
from micmac.workflow.figures import markdown_table
from micmac.workflow.project import Project
from micmac.workflow.resources import scenario_needs


def load(**overrides):
    return Project.load(shipped_workflow() / "config", overrides)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"experiment": "litebrid"}, "no experiment named 'litebrid'"),
        ({"sky": "d99s1"}, "have no 'd99'"),
        ({"sky": "d10s5", "templates": "synthetic"}, "synthetic templates have no 'd10'"),
        ({"mask": "nowhere"}, "no mask named"),
        ({"drop": [41]}, "no channel at 41 GHz"),
        ({"drop": [27, 39, 93]}, "too few channels"),
        ({"lmax": 500}, "past 3 nside - 1"),
        ({"method": "harmonic", "mask": "planck"}, "needs `mask: full`"),
        ({"depth_scale": -1}, "depth_scale"),
        ({"r": "prior"}, "needs a proper prior"),
        ({"patches": "absent.fits"}, "no such file"),
        ({"sampler.chain": 2}, "did you mean 'chains'"),
    ],
)
def test_every_point_is_validated(point, message):
    with pytest.raises(InputError, match="sweeps: mine, point") as error:
        load(sweeps={"mine": {"base": {"experiment": "so_sat"}, "points": [{}, point]}})
    assert message in str(error.value)


@pytest.mark.parametrize("name", ["../up", "a b", "$(x)", "{run}", "-rf", "a\n"])
def test_a_name_that_could_be_misread_is_refused(name):
    with pytest.raises(InputError, match="cannot name a folder"):
        load(runs={name: {"experiment": "so_sat"}})


def test_a_table_of_points_is_read_as_typed(tmp_path):
    rows = "Experiment;Depth scale;drop;nside\nlitebird;0,5;100 119;8\nlitebird;2;40 50;\n"
    (tmp_path / "points.csv").write_text(rows)
    project = load(sweeps={"mine": {"table": str(tmp_path / "points.csv")}})
    cases = [point.scenario.case for point in project.surveys["sweeps", "mine"].points]
    assert [(c.depth_scale, c.drop, c.nside) for c in cases] == [
        (0.5, (100, 119), 8),
        (2, (40, 50), 64),
    ]


def test_text_stays_text_in_markdown():
    table = markdown_table(pd.DataFrame({"claim": ["a | <b>\n*c*"]}))
    assert table.splitlines()[2] == r"| a \| \<b\> \*c\* |"


def test_resources_grow_with_the_problem():
    project = load(runs={"big": {"experiment": "litebird", "mask": "planck", "nside": 256}})
    small, big = (scenario_needs(project.runs[name], cores=8) for name in ("satellite_cut", "big"))
    assert small.threads == big.threads == 2
    assert big.mem_mb > 3 * small.mem_mb
    assert big.runtime > 10 * small.runtime


def test_starting_a_project_overwrites_nothing(tmp_path):
    (tmp_path / "config").mkdir()
    with pytest.raises(InputError, match="already has config"):
        start_project(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["config"]
