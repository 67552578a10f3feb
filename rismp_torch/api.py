"""The plain functions in front of the receivers."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rismp_torch.diagnosis.limits import observed_limits
from rismp_torch.diagnosis.suspicions import before_receiving
from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.impairments import Impairment
from rismp_torch.numerics.devices import real_dtype
from rismp_torch.numerics.fusion import fusing
from rismp_torch.numerics.guard import guarded
from rismp_torch.numerics.memory import require_memory
from rismp_torch.priors import Constellation, Prior
from rismp_torch.problem import Estimate, Status
from rismp_torch.problem.capture import with_capture, without_invalid
from rismp_torch.problem.checks import check_count, check_switch
from rismp_torch.problem.inputs import Frames, check_densities, check_frames
from rismp_torch.problem.observation import ChannelPrior, Density, Observation
from rismp_torch.problem.statistics import Statistics
from rismp_torch.problem.wideband import check_wideband_frames
from rismp_torch.receivers import Receiver
from rismp_torch.receivers.base import Callback
from rismp_torch.receivers.paper.row_training import ROW_METHODS, rows_from_training
from rismp_torch.receivers.pipeline import Extras, admit, receive
from rismp_torch.receivers.registry import automatic, make_receiver
from rismp_torch.receivers.wrappers.decoded import ROUNDS, Decoder, checked_llr

Array: TypeAlias = Tensor | ArrayLike
_BY_BLOCK = ("h_eff", "impairments.phase_noise", "impairments.gain", "impairments.timing")


def _require_memory(frames: Frames, precision: str | torch.dtype, shares_band: bool = True) -> None:
    sizes = frames.sizes.unfolded(frames.band)
    needed = len(frames.y) * sizes.frame_bytes(real_dtype(precision), shares_band)
    require_memory(needed, f"a batch of {len(frames.y)} frames with {sizes}", frames.y.device)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, SetupWarning, stacklevel=3)


def _untrained_priors(receiver: Receiver, seen: Observation) -> list[str]:
    """Return a warning for each prior with parameters that no gradient will reach."""
    priors = (
        () if receiver.keeps_graph or not torch.is_grad_enabled() else (seen.x_prior, seen.h_r_prior, seen.h_b_prior)
    )
    names = {type(prior).__name__ for prior in priors if any(each.requires_grad for each in prior.parameters())}
    return [
        f"the prior {name} has trainable parameters, but {type(receiver).__name__} passes no gradient to them; wrap it "
        f"in Unrolled to train, or call estimate under torch.no_grad()"
        for name in sorted(names)
    ]


def _unflatten(values: Tensor, frames: Frames) -> Tensor:
    return values.reshape((*frames.batch_shape, *values.shape[1:]))


def _in_loop(decoder: Callable[[Tensor], Array], rounds: int, seen: Observation) -> Decoder:
    """Return a user's ``decoder``, which sees LLRs as the caller does, as one of folded frames."""
    if not callable(decoder):
        raise InputError(f"decoder must be a function of the LLRs, not {type(decoder).__name__}")
    if not isinstance(seen.x_prior, Constellation):
        raise InputError("decoder needs a signal that carries bits, such as signal='qpsk'")
    frames, band = seen.frames, seen.frames.band

    def decode(llr: Tensor) -> Tensor:
        unfolded = llr if band is None else band.unfold("llr", llr)
        shown = _unflatten(unfolded, frames)
        decoded = checked_llr(decoder(shown.clone()), shown).reshape(unfolded.shape)
        return decoded if band is None else band.fold("llr", decoded)

    return Decoder(decode, check_count("decoder_rounds", rounds, least=0))


def estimate(
    y: Array,
    pilots: Array,
    phases: Array,
    known_rows: Array | None = None,
    pilot_slots: Array | None = None,
    noise_var: Array | None = None,
    density: Density = None,
    signal: str | Prior | Array = "gaussian",
    algorithm: str | Receiver = "auto",
    *,
    known_rows_var: Array | None = None,
    prior: ChannelPrior = "auto",
    direct_path: bool = False,
    precision: str | torch.dtype = "complex64",
    callback: Callback | None = None,
    ris_shape: Sequence[int] | None = None,
    bs_shape: Sequence[int] | None = None,
    subcarriers: Array | None = None,
    pilot_subcarriers: Array | None = None,
    statistics: Statistics | None = None,
    impairments: str | Sequence[str | Impairment] | None = None,
    valid: Array | None = None,
    data_mask: Array | None = None,
    adc: tuple[int, Array] | None = None,
    decoder: Callable[[Tensor], Array] | None = None,
    decoder_rounds: int = ROUNDS,
    compile: bool = False,
) -> Estimate:
    """Recover the data and both hops from ``Y = Hr Φ Hb X + W``.

    Arrays are NumPy or torch, at any scale and precision. Their leading axes are the batch, and broadcast.
    If all are real and ``signal`` is ``gaussian`` or ``bpsk``, the model and the arithmetic are real.

    Args:
        y: (..., K, T). The work is done on its device.
        pilots: (..., M, Tp).
        phases: the diagonal of Φ, (N,); or (..., P, N) for P settings, each held for T / P slots in turn. Blocks
            of unequal length are given as one row a slot.
        known_rows: the first rows of Hr, (..., Kp, N).
        pilot_slots: the Tp slots of the pilots, counted from 0, or a mask (T,); by default the first Tp.
        noise_var: E|w|² of one entry, a number or (...). None learns it.
        density: the share of non-zero channel entries, one number or (h_r, h_b). None learns it, for both or for one.
        signal: ``gaussian``, ``bpsk``, ``qpsk``, ``8psk`` to ``64psk``, or ``16qam`` to ``1024qam``; your own
            points, or a `PointSet` with their labels; or a unit-power `Prior`. The data may be at any scale.
        algorithm: ``auto``, ``bvamp``, ``bamp``, ``butamp``, ``scheduled_em``, ``path_em``, ``bigamp_ls``,
            ``parafac_ls``, ``omp``, ``ds_omp``, ``ls``, or a `Receiver`. Only an `Unrolled` one passes gradients.
        known_rows_var: the error variance of ``known_rows``, broadcastable to it; None if they are exact.
        prior: of the hops' entries: ``sparse``, ``mixture``, ``lines`` or a unit-power `Prior`; or a pair (h_r, h_b).
        direct_path: also estimate a path from the users to the base station that avoids the RIS.
        precision: ``complex64`` or ``complex128``.
        callback: called with a `Progress` after each iteration.
        ris_shape: (count,) for an evenly spaced line or (rows, columns) for a plane, with the last axis fastest.
            With a schedule, far fewer settings than elements then suffice.
        bs_shape: the same for the base station. Without it, nothing is assumed of that array.
        subcarriers: F whole-number indices on an even grid, gaps allowed. ``y`` is then (..., F, K, T), and the
            result's arrays gain that axis; ``pilots`` and ``known_rows`` may have it. One schedule serves the band.
        pilot_subcarriers: those of ``subcarriers`` that carry pilots. The others carry data in every slot.
        statistics: what is known of the hops beforehand, for ``scheduled_em`` and ``path_em``.
        impairments: those to fit, by name or as an `Impairment`; or ``auto`` for all that the frame shows.
        valid: a mask that broadcasts to ``y``, of the samples to use. The others may hold NaN.
        data_mask: a mask that broadcasts to x (..., M, T), of where users send data. Other data slots are empty.
        adc: (bits, step) of the converters that gave ``y``'s I and Q. The step may be one for each frame.
        decoder: takes LLRs shaped like `Estimate.llr`, and returns posterior ones. What it adds becomes the symbols'
            prior, and the frame is received again, up to ``decoder_rounds`` times.
        compile: fuse the elementwise work with ``torch.compile``. It pays only over many batches.

    Raises:
        InputError: for an argument that cannot be used, or a batch too large for memory.

    Warns:
        SetupWarning: if the setup limits what can be identified. What can be had is still returned.
    """
    arrays = (without_invalid(y, valid), pilots, phases, known_rows, known_rows_var, pilot_slots, noise_var)
    if subcarriers is None and pilot_subcarriers is not None:
        raise InputError("pilot_subcarriers is given without subcarriers")
    if not isinstance(algorithm, Receiver) and algorithm != "auto":
        algorithm = make_receiver(str(algorithm), {})
    keeps_graph = isinstance(algorithm, Receiver) and algorithm.keeps_graph
    with nullcontext() if keeps_graph else torch.no_grad():
        if subcarriers is None:
            frames = check_frames(*arrays)
        else:
            frames = check_wideband_frames(*arrays, subcarriers, pilot_subcarriers)
        frames = with_capture(frames, valid, data_mask, adc)
    (frames, rows_in_block), band = frames.with_shapes(ris_shape, bs_shape).in_blocks(), frames.band
    sizes = frames.sizes.unfolded(band)
    receiver = algorithm if isinstance(algorithm, Receiver) else make_receiver(automatic(sizes, direct_path), {})
    seen = Observation.of(frames, density, signal, prior, direct_path, precision, statistics)
    sizes = admit(receiver, sizes, direct_path, band is not None and band.is_comb, seen.statistics is not None)
    frames = frames.with_shapes(sizes.ris_shape, sizes.bs_shape)
    seen = replace(seen, frames=seen.frames.with_shapes(sizes.ris_shape, sizes.bs_shape))
    in_loop = None if decoder is None else _in_loop(decoder, decoder_rounds, seen)
    _require_memory(frames, precision, receiver.shares_band)
    _warn(_untrained_priors(receiver, seen))
    with receiver.graph_mode(), guarded(frames.y.device, frames.sizes.factored, seen.dtype):
        problem = seen.problem
        with torch.no_grad():
            _warn([*before_receiving(frames), *observed_limits(problem, check_densities(density))])
    with fusing(check_switch("compile", compile)):
        found, notes = receive(receiver, seen, callback, Extras(in_loop, impairments))
    _warn(notes)
    if rows_in_block > 1:
        found = found.mapped(lambda name, each: each.repeat_interleave(rows_in_block, 1) if name in _BY_BLOCK else each)
    return found.mapped(lambda name, value: _unflatten(value if band is None else band.unfold(name, value), frames))


@torch.no_grad()
def estimate_known_rows(
    y: Array,
    pilots: Array,
    phases: Array,
    *,
    method: str = "parafac",
    noise_var: Array | None = None,
    density: Density = None,
    prior: ChannelPrior = "auto",
    precision: str | torch.dtype = "complex64",
) -> tuple[Tensor, Tensor]:
    """Estimate Hr's first rows from a training phase, as ``known_rows`` and ``known_rows_var`` for `estimate`.

    The rows keep one unknown scale per element, which the data and the cascaded channel do not depend on.

    Args:
        y: what the first Kp antennas received, (..., Kp, T).
        pilots: what the users sent in all T slots, (..., M, T).
        phases: (..., P, N), each setting held for T / P slots.
        method: ``parafac``, or ``bigamp``, which also uses ``density`` and ``prior``.
        noise_var: as for `estimate`, as are ``density``, ``prior`` and ``precision``.

    Returns:
        The rows and their error variance, both (..., Kp, N).
    """
    if method not in ROW_METHODS:
        raise InputError(f"method must be one of {', '.join(ROW_METHODS)}, not {method!r}")
    frames = check_frames(y, pilots, phases, None, None, None, noise_var)
    if frames.sizes.pilots != frames.sizes.slots:
        raise InputError(
            f"pilots must fill all {frames.sizes.slots} slots of a training phase, not {frames.sizes.pilots}"
        )
    _require_memory(frames, precision)
    seen = Observation.of(frames, density, "gaussian", prior, False, precision)
    rows, var, status = rows_from_training(seen.problem, method)
    if failed := int((status >= Status.DIVERGED).sum()):
        warnings.warn(
            f"the training fit failed on {failed} of {len(rows)} frames; use more settings of phases, or more slots",
            SetupWarning,
            stacklevel=2,
        )
    return _unflatten(rows, frames), _unflatten(var, frames)
