import re


def test_clenshaw_curtis_beats_trapezoidal_which_beats_monte_carlo(root, launch, tmp_path):
    figure = tmp_path / "comparison.png"
    done = launch("python", root / "examples/sampler_comparison.py", "--small", "--out", figure)
    assert done.returncode == 0, done.stderr
    lines = re.findall(r"(.+): rate (\S+), error (\S+) at", done.stdout)
    rates, errors = ({line[0]: float(line[column]) for line in lines} for column in (1, 2))
    assert rates["Clenshaw-Curtis"] > rates["Trapezoidal"] > rates["Monte Carlo, root mean square"]
    assert errors["Clenshaw-Curtis"] < errors["Trapezoidal"] < errors["Monte Carlo, root mean square"]
    assert figure.read_bytes().startswith(b"\x89PNG")
