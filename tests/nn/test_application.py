import pytest
import torch

from applications import deep_equilibrium, graph_equilibrium
from tests.nn.test_layer import seeded  # noqa: F401


def test_the_digits_classifier_learns_in_one_epoch(capsys, device):
    deep_equilibrium.main(["--epochs", "1", "--device", str(device)])
    _, loss, forward, backward, accuracy, _ = capsys.readouterr().out.splitlines()[1].split()
    assert float(loss) < 2
    assert 5 < int(forward) < 40
    assert 5 < int(backward) < 40
    assert float(accuracy.rstrip("%")) > 85


def test_the_graph_network_sees_further_than_three_layers(capsys, device, tmp_path):
    picture = tmp_path / "ranks.png"
    graph_equilibrium.main(["--epochs", "30", "--device", str(device), "--output", str(picture)])
    shallow, deep = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:3])
    assert deep > 0.8 > shallow
    assert picture.stat().st_size > 0


def test_the_links_of_a_file_run_from_row_to_column(tmp_path):
    path = tmp_path / "star.mtx"
    path.write_text("%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 3\n2 3\n")
    web = graph_equilibrium.load_web(path, "cpu")
    assert web.links.tolist() == [[0, 1], [2, 2]]
    ratio = torch.exp(web.log_rank[2] - web.log_rank[0]).item()
    assert ratio == pytest.approx(1 + 2 * graph_equilibrium.DAMPING, rel=1e-5)
