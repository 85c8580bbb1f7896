from tests.equations.programs import figures, run


def test_pagerank(tmp_path):
    rows = run("pagerank", tmp_path, "--size", 400, "--methods", "plain", "anderson", "auto")
    plain, *others = (figures(rows, method) for method in ("plain", "anderson", "auto"))
    for evals, _, residual, page in others:
        assert 3 * evals < plain[0]
        assert residual <= 1e-8
        assert page == plain[3]


def test_multilinear_pagerank(tmp_path):
    rows = run("multilinear_pagerank", tmp_path, "--size", 200, "--alpha", 0.7)
    for iteration in ("shifted", "inner-outer"):
        plain, fast = (figures(rows, iteration, method) for method in ("plain", "auto"))
        assert 1.5 * fast[0] < plain[0]
        assert max(plain[2], fast[2]) <= 1e-8
    assert rows[-7][0] == "Valjean"


def test_label_propagation(tmp_path):
    rows = run("label_propagation", tmp_path)
    plain, auto, block = (figures(rows, "digits", method) for method in ("plain", "auto", "block"))
    assert block[0] < 0.7 * auto[0] < 0.1 * plain[0]
    assert block[1] == auto[1] == plain[1] > 0.9
    assert figures(rows, "karate_club", "block")[1] > 0.9
