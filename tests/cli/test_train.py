"""rismp-train, its file, and sweeps that run it."""

import pickle
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rismp_torch
from rismp_torch import InputError
from rismp_torch.receivers import BAMP, BUTAMP, Unrolled, load_weights, save_weights
from rismp_torch.sweeps.training import Trainer
from tests.support import TINY, overrides

SYSTEM = TINY | {"elements": 4, "users": 4}
VALUES = {"system": SYSTEM, "channel": {"name": "sparse", "density": 0.7}, "algorithm": {"name": "bamp"}}
VALUES |= {"iterations": [2, 2], "snr_db": [10, 20], "steps": 4, "validation": {"trials": 2, "every": 2}}


@pytest.mark.slow
def test_training_beats_the_untrained_receiver_on_other_frames(cli):
    keys = [*overrides(SYSTEM), "channel.density=0.7"]
    steps = ["steps=16", "learning_rate=0.15", "validation.trials=3", "validation.every=8"]
    ending = cli("rismp-train", *keys, *steps, "iterations=[3,2]", "snr_db=[15,25]", "output=a.pt")
    assert ending.code == 0, ending.err
    model, frames = load_weights("a.pt"), rismp_torch.simulate(system=SYSTEM, channel=VALUES["channel"], trials=8)
    assert (model.trained_on["snr_db"], model.trained_on["system.users"]) == ([15, 25], 4)
    trained, plain = (
        rismp_torch.score(frames, rismp_torch.estimate(**frames.observed, algorithm=each))["nmse_hb_db"]
        for each in (model, Unrolled(BAMP(), (3, 2)))
    )
    assert trained < plain - 1
    (row,) = rismp_torch.sweep(
        algorithm={"name": "unrolled", "weights": "a.pt"}, system=SYSTEM, channel=VALUES["channel"], trials=8
    )
    assert row["nmse_hb_db"] == pytest.approx(trained, abs=0.01)
    curves = EventAccumulator("a-tensorboard").Reload()
    assert [each.step for each in curves.Scalars("validation/loss")] == [0, 8, 16]
    assert len(curves.Scalars("training/nmse_x_db")) == 16
    cli("rismp-train", *keys, "algorithm=butamp", "output=a.pt").refused("a.pt was trained with algorithm='bamp'")
    cli("rismp-train", *keys, "algorithm=ls", "output=b.pt").refused("LeastSquares cannot be unrolled")
    cli("rismp-train", *keys).refused("output is missing")


def test_an_interrupted_training_ends_as_a_whole_one(tmp_path):
    whole, broken = (Trainer(VALUES | {"output": str(tmp_path / name)}) for name in "ab")
    list(whole.run())
    for report in broken.run():
        if report.step == 3:
            break
    resumed = Trainer(VALUES | {"output": str(tmp_path / "b")})
    assert [report.step for report in resumed.run()] == [3, 4]
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    assert resumed.best == whole.best


class RunsCode:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_bad_file_is_refused_by_name_and_runs_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = Unrolled(BUTAMP(damping=0.3), 2)
    for each in model.parameters():
        each.data += 0.375
    save_weights(model, "good.pt")
    assert load_weights("good.pt", BUTAMP).receiver.damping == 0.3
    good, value = Path("good.pt").read_bytes(), torch.tensor(0.375).numpy().tobytes()
    torch.save(model.state_dict(), "bare.pt")
    files = {"cut.pt": good[:-50], "flipped.pt": good.replace(value, bytes(4), 1), "code.pt": pickle.dumps(RunsCode())}
    for name, content in files.items():
        Path(name).write_bytes(content)
    for name in (*files, "bare.pt"):
        with pytest.raises(InputError, match=f"{name} .*damaged"):
            load_weights(name)
    assert not Path("ran").exists()
    with pytest.raises(InputError, match="are for BUTAMP, not BAMP"):
        load_weights("good.pt", BAMP)
    with pytest.raises(InputError, match=r"none\.pt cannot be read"):
        load_weights("none.pt")
    with pytest.raises(InputError, match="did not write"):
        Trainer(VALUES | {"output": "good.pt"})


def test_replaced_weights_do_not_join_the_stored_trials(tmp_path):
    model, paths = Unrolled(BAMP(), 1), [str(tmp_path / name) for name in ("a.pt", "b.pt")]
    keys = {"algorithm": "unrolled", "system": SYSTEM, "trials": 1, "folder": tmp_path / "sweep"}
    for path in paths:
        next(model.parameters()).data += 0.5
        save_weights(model, path)
    assert rismp_torch.sweep({"algorithm.weights": paths}, **keys) == rismp_torch.sweep(
        {"algorithm.weights": paths}, **keys
    )
    save_weights(model, paths[0])
    with pytest.raises(InputError, match="the files of algorithm=unrolled have changed"):
        rismp_torch.sweep({"algorithm.weights": paths}, **keys)
