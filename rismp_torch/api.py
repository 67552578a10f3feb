"""`estimate` and `estimate_known_rows`: the functions that take a caller's arrays to the receivers.

`estimate` checks its arguments into an `Observation`, picks a receiver and calls `receive`, as a sweep does. Each frame
then takes six steps. The first is in ``receivers/receiving.py``, and `Receiver.forward` calls the others:

1. `normalise` scales the symbols, the phases and both hops to unit power, which gives a `Problem`.
2. `solve` runs the receiver's iteration on the model that the caller has stated, which gives an `Answer`.
3. `explain` tests the pilots and the residual for what that model lacks: a direct path, motion or an impairment.
4. `choose` solves again with each such fault, and keeps the answer that describes the frame in the fewest nats.
5. `calibrate` adds to the predicted variances the errors that no solver sees, such as those of unobserved entries.
6. `restore` returns to the caller's units and order of slots, which gives the `Estimate`.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rismp_torch.diagnosis.limits import observed_limits
from rismp_torch.diagnosis.suspicions import after_receiving, before_receiving
from rismp_torch.errors import InputError, SetupWarning
from rismp_torch.impairments import Impairment
from rismp_torch.impairments.registry import LOST_SAMPLES, make_faults, unfitted
from rismp_torch.numerics.devices import real_dtype
from rismp_torch.numerics.guard import guarded
from rismp_torch.numerics.memory import require_memory
from rismp_torch.priors import Prior
from rismp_torch.problem.capture import with_capture, without_invalid
from rismp_torch.problem.checks import check_switch
from rismp_torch.problem.combiners import at_the_antennas, with_combiners
from rismp_torch.problem.estimate import Estimate
from rismp_torch.problem.inputs import Frames, check_densities, check_frames
from rismp_torch.problem.normalise import normalise
from rismp_torch.problem.observation import ChannelPrior, Density, Observation
from rismp_torch.problem.restore import as_called
from rismp_torch.problem.solution import Status
from rismp_torch.problem.statistics import Statistics
from rismp_torch.problem.surface import Surface, split_surface, with_surface
from rismp_torch.problem.wideband import check_wideband_frames
from rismp_torch.receivers import Receiver
from rismp_torch.receivers.compiled import Compilation, compiling
from rismp_torch.receivers.features import ignored
from rismp_torch.receivers.paper.row_training import ROW_METHODS, rows_from_training
from rismp_torch.receivers.progress import Callback
from rismp_torch.receivers.receiving import admit, asked_features, in_blocks_for, receive, sought_by
from rismp_torch.receivers.registry import automatic, make_receiver
from rismp_torch.receivers.wrappers.decoded import ROUNDS, as_decoder

Array: TypeAlias = Tensor | ArrayLike


def _require_memory(frames: Frames, precision: str | torch.dtype, shares_band: bool = True) -> None:
    sizes = frames.sizes.unfolded(frames.band)
    needed = len(frames.y) * sizes.frame_bytes(real_dtype(precision), shares_band)
    require_memory(needed, f"a batch of {len(frames.y)} frames with {sizes}", frames.y.device)


def _warn(messages: Sequence[str], depth: int = 0) -> None:
    for message in messages:
        warnings.warn(message, SetupWarning, stacklevel=3 + depth)


def _untrained_priors(receiver: Receiver, seen: Observation) -> list[str]:
    """Return a warning for each prior that has trainable parameters, if the receiver passes no gradient to them."""
    priors = (
        () if receiver.keeps_graph or not torch.is_grad_enabled() else (seen.x_prior, seen.h_r_prior, seen.h_b_prior)
    )
    names = {type(prior).__name__ for prior in priors if any(weight.requires_grad for weight in prior.parameters())}
    return [
        f"the prior {name} has trainable parameters, but {type(receiver).__name__} passes no gradient to them; wrap it "
        f"in Unrolled to train, or call estimate under torch.no_grad()"
        for name in sorted(names)
    ]


def _checked(arrays: tuple[Any, ...], subcarriers: Any, pilot_subcarriers: Any) -> Frames:
    """Return `check_frames` of its ``arrays``; with ``subcarriers``, folded into one long frame as `Band` describes."""
    if subcarriers is not None:
        return check_wideband_frames(*arrays, subcarriers, pilot_subcarriers)  # type: ignore[call-arg]
    if pilot_subcarriers is not None:
        raise InputError("pilot_subcarriers is given without subcarriers; also pass the index of each subcarrier of y")
    return check_frames(*arrays)


def _named_receiver(algorithm: str | Receiver) -> Receiver | None:
    """Return the receiver that the caller has named; None for ``auto``, which `_admitted` picks from the sizes."""
    if isinstance(algorithm, Receiver):
        return algorithm
    return None if algorithm == "auto" else make_receiver(str(algorithm), {})


def _admitted(named: Receiver | None, seen: Observation) -> tuple[Receiver, Observation]:
    """Return the receiver to run, and ``seen`` without any array shapes that this receiver does not use.

    A feature that the receiver cannot take raises `InputError`, and one that it ignores gives a warning.
    """
    sizes = seen.frames.sizes.unfolded(seen.frames.band)
    kind = sizes, seen.direct_path, seen.frames.surface is None, seen.doppler is not None
    receiver = named or make_receiver(automatic(*kind), {})
    asked = asked_features(
        sizes,
        seen.frames.band,
        direct_path=seen.direct_path,
        statistics=seen.statistics,
        prior=seen.names_sparse_prior,
        surface=seen.frames.surface,
        doppler=seen.doppler,
    )
    sizes = admit(receiver, sizes, asked)
    _warn(ignored(receiver, asked), depth=1)
    return receiver, replace(seen, frames=seen.frames.with_shapes(sizes.ris_shape, sizes.bs_shape))


def _doubts(receiver: Receiver, seen: Observation, density: Density) -> list[str]:
    """Return the warnings that need no estimate: arrays that look misread, and limits of the pilots and settings."""
    with receiver.graph_mode(), guarded(seen.frames.y.device, seen.frames.sizes.factored, seen.dtype):
        problem = normalise(seen)
        with torch.no_grad():
            found = (
                unfitted(problem)
                + before_receiving(seen.frames, LOST_SAMPLES in sought_by(receiver, seen).faults.sought)
                + observed_limits(problem, check_densities(density))
            )
    return _untrained_priors(receiver, seen) + found


def estimate(
    y: Array,
    pilots: Array,
    phases: Array | Surface,
    known_rows: Array | None = None,
    pilot_slots: Array | None = None,
    noise_var: Array | None = None,
    density: Density = None,
    signal: str | Prior | Array = "gaussian",
    algorithm: str | Receiver = "auto",
    *,
    known_rows_var: Array | None = None,
    prior: ChannelPrior = "auto",
    direct_path: bool | None = None,
    precision: str | torch.dtype = "complex64",
    callback: Callback | None = None,
    ris_shape: Sequence[int] | Sequence[Sequence[int]] | None = None,
    bs_shape: Sequence[int] | None = None,
    subcarriers: Array | None = None,
    pilot_subcarriers: Array | None = None,
    statistics: Statistics | None = None,
    impairments: str | Sequence[str | Impairment] | None = None,
    combiners: Array | None = None,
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
            of unequal length are given as one row a slot. Or a `Surface`, for any other response.
        known_rows: the first rows of Hr, (..., Kp, N).
        pilot_slots: the Tp slots of the pilots, counted from 0, or a mask (T,); by default the first Tp.
        noise_var: E|w|² of one entry, a number or (...). None learns it.
        density: the share of non-zero channel entries, one number or (h_r, h_b). None learns it, for both or for one.
        signal: ``gaussian``, ``bpsk``, ``qpsk``, ``8psk`` to ``64psk``, or ``16qam`` to ``1024qam``; your own
            points, or a `PointSet` with their labels; or a unit-power `Prior`. The data may be at any scale.
        algorithm: ``auto``, ``bvamp``, ``bamp``, ``butamp``, ``scheduled_em``, ``path_em``, ``bigamp_ls``,
            ``parafac_ls``, ``parafac_als``, ``omp``, ``ds_omp``, ``polar_omp``, ``sbl``, ``ls``, ``cascade_ls``,
            ``cascade_lmmse``, ``krf``, ``three_phase``, or a `Receiver`. Only an `Unrolled` one passes gradients.
        known_rows_var: the error variance of ``known_rows``, broadcastable to it; None if they are exact.
        prior: of the hops' entries: ``sparse``, ``mixture``, ``lines`` or a unit-power `Prior`; or a pair (h_r, h_b).
            ``auto`` is ``sparse`` for BAMP, BUTAMP and BVAMP, and for the others Gaussian unless ``density`` is set.
        direct_path: whether the users also reach the base station without the RIS. None fits one if a frame shows it.
        precision: ``complex64`` or ``complex128``.
        callback: called with a `Progress` after each iteration.
        ris_shape: (count,) for an evenly spaced line or (rows, columns) for a plane, with the last axis fastest.
            With a schedule, far fewer settings than elements then suffice. A list of shapes is several surfaces.
        bs_shape: the same for the base station. Without it, nothing is assumed of that array.
        subcarriers: F whole-number indices on an even grid, gaps allowed. ``y`` is then (..., F, K, T), and the
            result's arrays gain that axis; ``pilots`` and ``known_rows`` may have it. One schedule serves the band.
        pilot_subcarriers: those of ``subcarriers`` that carry pilots. The others carry data in every slot.
        statistics: what is known of the hops beforehand, for ``scheduled_em`` and ``path_em``.
        impairments: those to fit to every frame, by name or as an `Impairment`. Any other fault that a frame shows is
            fitted too, unless this is ``none``. A baseline looks for faults only with ``auto``.
        combiners: (..., T or P, K, R), if the base station has R radio chains. ``y`` is then (..., R, T): each slot's
            Wᴴ times the antennas' signal, with the noise in it. One combiner serves all subcarriers.
        valid: a mask that broadcasts to ``y``, of the samples to use. The others may hold NaN.
        data_mask: a mask that broadcasts to x (..., M, T), of where users send data. Other data slots are empty.
        adc: (bits, step) of the converters that gave ``y``'s I and Q. The step may be one for each frame.
        decoder: takes LLRs shaped like `Estimate.llr`, and returns posterior ones. What it adds becomes the symbols'
            prior, and the frame is received again, up to ``decoder_rounds`` times.
        compile: run the steps of BAMP, BUTAMP and BVAMP as compiled graphs. It saves time only over many frames.

    Raises:
        InputError: for an argument that cannot be used, or a batch too large for memory.

    Warns:
        SetupWarning: if the setup limits what can be identified, or the receiver ignores an argument.
    """
    named = _named_receiver(algorithm)
    if combiners is not None and adc is not None:
        raise InputError("adc cannot be combined with combiners; leave it out, and its distortion counts as noise")
    # Check the arrays against each other, and gather them into `Frames` with one batch axis, in the caller's units.
    with torch.no_grad() if named is None else named.graph_mode():
        gains, blocks = split_surface(phases, y)
        y = without_invalid(y, valid)
        bases = None
        if combiners is not None:
            y, bases = at_the_antennas(y, combiners, valid, subcarriers is not None)
            valid = None
        arrays = y, pilots, gains, known_rows, known_rows_var, pilot_slots, noise_var
        frames = with_surface(_checked(arrays, subcarriers, pilot_subcarriers), phases, blocks)
        frames = with_capture(with_combiners(frames.with_shapes(ris_shape, bs_shape), bases), valid, data_mask, adc)
    # Add what is assumed of the frames: priors, statistics and faults. Then pick the receiver, and warn of the setup.
    faults = make_faults(impairments, direct_path)
    direct_path = getattr(statistics, "h_d_cov", None) is not None if direct_path is None else direct_path
    seen = Observation.of(frames, density, signal, prior, direct_path, precision, statistics, faults)
    receiver, seen = _admitted(named, in_blocks_for(named, seen))
    in_loop = None if decoder is None else as_decoder(decoder, decoder_rounds, seen)
    _require_memory(seen.frames, precision, receiver.shares_band)
    _warn(_doubts(receiver, seen, density))

    # `receive` takes each frame through the six steps that the module's docstring lists, from normalise to restore.
    with compiling(Compilation(len(frames.y)) if check_switch("compile", compile) else None):
        found = receive(receiver, seen, callback, in_loop)
    with torch.no_grad():
        _warn(after_receiving(seen.frames, found, seen.direct_path))
    return as_called(found, frames)  # With the caller's axes of batch and subcarriers.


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
    rows, var, status = rows_from_training(normalise(seen), method)
    if failed := int((status >= Status.DIVERGED).sum()):
        warnings.warn(
            f"the training fit failed on {failed} of {len(rows)} frames; use more settings of phases, or more slots",
            SetupWarning,
            stacklevel=2,
        )
    return frames.unflatten(rows), frames.unflatten(var)
