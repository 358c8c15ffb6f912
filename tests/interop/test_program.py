import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import torch

import torchis
from torchis.interop import Program

pytestmark = pytest.mark.skipif(os.name != "posix", reason="runs cat and sh")


@pytest.fixture(autouse=True)
def _in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("deck.txt").write_text("{{a}} {{ b }}\n")


def echo(**options):
    return Program(["cat", "deck.txt"], ["deck.txt"], scratch="calls", **options)


def test_every_digit_arrives_and_the_folder_is_removed():
    values = {"a": np.float64(0.1) + 0.2, "b": torch.tensor(np.pi * 1e-300, dtype=torch.float64)}
    assert echo()(values).tolist() == [0.1 + 0.2, np.pi * 1e-300]
    assert not os.listdir("calls")


def test_the_rest_of_a_template_is_kept_byte_for_byte():
    Path("deck.txt").write_bytes(b"caf\xe9 ${x} {y} %s\r\n{{n}};{{k}};{{k[1]}};" + "{{θ}}".encode())
    program = echo(read=lambda folder: (folder / "stdout.txt").read_bytes())
    assert program({"n": 12, "k": [0.5, 2.0], "θ": 1.0}) == b"caf\xe9 ${x} {y} %s\r\n12;0.5 2.0;2.0;1.0"


@pytest.mark.parametrize(
    ("prior", "options"),
    [({"b": (0, 5), "a": (0, 5)}, {}), ([(0, 5), (0, 5)], {"names": ["b", "a"]})],
    ids=["dict", "list"],
)
def test_parameters_go_by_name(prior, options):
    target = torchis.ForwardTarget(echo(), prior, [1.0, 2.0], noise=1.0, **options)
    made = target.evaluate(torch.tensor([[2.0, 1.0]], dtype=torch.float64))
    assert float(made.log_likelihood) == pytest.approx(-np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("names", "message"),
    [("a", r"\{\{b\}\} in deck.txt names no"), ("abc", r"No template or argument has c\.")],
)
def test_a_template_that_does_not_fit_the_prior_is_refused_at_once(names, message):
    program, prior = echo(), dict.fromkeys(names, (0, 1))
    with pytest.raises(ValueError, match=message):
        torchis.ForwardTarget(program, prior, [1.0, 2.0], noise=1.0)
    hidden = torchis.ForwardTarget(
        lambda p: program(p), prior, [1.0, 2.0], noise=1.0, on_failure="impossible"
    )
    with pytest.raises(torchis.LikelihoodError, match=message):
        torchis.sample(hidden, progress=False)
    assert not os.path.exists("calls")


def test_files_and_folders_are_copied_and_no_shell_runs():
    os.mkdir("mesh")
    Path("mesh/nodes").write_text("3 ")
    Path("a;b $HOME").write_text("4 ")
    command = ["cat", "mesh/nodes", "a;b $HOME", "in/values"]
    program = Program(command, {"in/values": "deck.txt"}, files=["mesh", "a;b $HOME"])
    os.chdir("mesh")
    assert program({"a": 1, "b": 2}).tolist() == [3, 4, 1, 2]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo diverged >&2; exit 3", "exit code 3.* said: diverged"),
        ("kill -9 $$", "signal 9"),
        ("echo no mesh", "cannot be read.* said: no mesh"),
    ],
)
def test_a_failed_call_keeps_its_folder_and_is_quoted(script, message):
    with pytest.raises(RuntimeError, match=message) as caught:
        Program(["sh", "-c", script], ["deck.txt"], read="out.txt", scratch="calls")({"a": 1.5, "b": 2})
    (folder,) = Path("calls").iterdir()
    assert folder.name in str(caught.value)
    assert (folder / "deck.txt").read_text("utf-8") == "1.5 2\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cat deck.txt"], "Give a list"),
        ([["./absent"]], "no executable"),
        ([["cat"], ["absent.txt"]], "no file 'absent.txt'"),
        ([["cat"], {"../deck.txt": "deck.txt"}], "outside"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, FileNotFoundError, ValueError), match=message):
        Program(*arguments)


def test_a_directory_notices_an_edited_template():
    def run():
        target = torchis.ForwardTarget(echo(), {"a": (0, 5), "b": (0, 5)}, [1.0, 2.0], noise=1.0)
        torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), directory="run").run(4)

    run()
    Path("deck.txt").write_text("{{b}} {{a}}\n")
    with pytest.warns(UserWarning, match=r"deck\.txt"):
        run()


def test_a_worker_needs_no_torch():
    script = (
        "import pickle, sys; print(pickle.load(sys.stdin.buffer)({'a': 1, 'b': 2}), 'torch' in sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", script], input=cloudpickle.dumps(echo()))
    assert said.decode().strip() == "[1. 2.] False"


LINE = r"""
#include <stdio.h>
#include <unistd.h>
int main(int count, char **words) {
    double a, b;
    if (fscanf(fopen("deck.txt", "r"), "%lf %lf", &a, &b) != 2) return 1;
    if (remove(words[2]) == 0) pause();  /* One call hangs. */
    usleep(100000);
    for (int t = -2; t <= 2; t++) printf("%.17g\n", a + b * t);
    fprintf(fopen(words[1], "a"), "%.17g\n", a);
}
"""
FIT = """
import os, torchis
command = ["./line", os.path.abspath("log"), os.path.abspath("hang")]
line = torchis.interop.Program(command, ["deck.txt"], scratch="calls")
target = torchis.ForwardTarget(line, {"a": (-9, 9), "b": (-9, 9)}, [-3.0, -1, 1, 3, 5], noise=0.5)
result = torchis.sample(target, seed=0, workers=2, time_limit=2, directory="run", progress=False)
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_compiled_program_is_fitted_through_a_time_limit_and_a_kill():
    def finished():
        return [float(word) for word in Path("log").read_text("utf-8").split()]

    subprocess.run(["cc", "-x", "c", "-", "-o", "line"], input=LINE, text=True, check=True)
    Path("log").touch()
    root = str(Path(torchis.__file__).parents[1])
    with subprocess.Popen([sys.executable, "-c", FIT], env=os.environ | {"PYTHONPATH": root}) as driver:
        while len(finished()) < 6 and driver.poll() is None:
            time.sleep(0.01)
        driver.kill()
    assert driver.returncode == -9
    before = finished()
    Path("hang").touch()
    exec(FIT, space := {})
    result = space["result"]

    assert not Path("hang").exists()
    assert not result.history.failed.any()
    assert set(before) <= set(result.history.points[:, 0].tolist())
    assert len(finished()) - result.num_evaluations <= 2  # Only the calls in flight are made again.
    a, b = result.history.points.T[..., None]
    assert torch.allclose(result.history.derived["output"], a + b * torch.arange(-2, 3), rtol=0, atol=1e-13)
    sds = 0.5 / np.sqrt([5, 10])
    assert result.reliable
    assert np.abs((result.samples.mean.numpy() - [1, 2]) / sds).max() < 0.1
    assert result.log_evidence == pytest.approx(
        np.log(2 * np.pi * sds.prod() / 18**2) - 5 * np.log(0.5 * np.sqrt(2 * np.pi)), abs=0.1
    )
