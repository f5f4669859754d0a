"""Histograms and figures for TensorBoard and Weights & Biases."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from lightning.pytorch import Trainer

from lightning_econformal.callbacks._drawing import Job, Paint
from lightning_econformal.callbacks._logging import loader_suffix, loggers_of_kind
from lightning_econformal.report import AnytimeReport, Report

if TYPE_CHECKING:
    from lightning_econformal.report.figures import Histogram


class _Outlet(NamedTuple):
    """A logger's run, as it stood when the scalars were logged."""

    send: Callable[..., None]
    experiment: Any
    prefix: str
    step: int


def conformal_job(trainer: Trainer, prefix: str, reports: Mapping[int, Report]) -> Job | None:
    if not (outlets := _outlets(trainer, prefix)):
        return None
    from lightning_econformal.report import figures  # matplotlib is slow to load

    def draw(paint: Paint) -> None:
        for loader, report in reports.items():
            histograms = {}
            if report.methods[0].size_counts:
                histograms["set_size"] = figures.size_histogram(report.methods[0].size_counts)
            if report.fixed_size:
                histograms["alpha_tilde"] = figures.alpha_tilde_histogram(report.fixed_size)
            suffix = loader_suffix(loader) * (len(reports) > 1)
            _send(outlets, suffix, histograms, paint("figures", report))

    return draw


def anytime_job(trainer: Trainer, prefix: str, reports: Mapping[int, AnytimeReport]) -> Job | None:
    outlets = _outlets(trainer, prefix)

    def draw(paint: Paint) -> None:
        for loader, report in reports.items():
            if report.covered:
                suffix = loader_suffix(loader) * (len(reports) > 1)
                _send(outlets, suffix, {}, paint("martingale", report))

    return draw if outlets else None


def _outlets(trainer: Trainer, prefix: str) -> list[_Outlet]:
    outlets = []
    for kind, send in (("TensorBoardLogger", _to_tensorboard), ("WandbLogger", _to_wandb)):
        for logger in loggers_of_kind(trainer, kind):
            own = getattr(logger, "_prefix", "")  # Lightning gives no public way to read it
            joined = f"{own}{logger.LOGGER_JOIN_CHAR}{prefix}" if own else prefix
            outlets.append(_Outlet(send, logger.experiment, joined, _scalar_step(trainer)))
    return outlets


def _scalar_step(trainer: Trainer) -> int:
    """Scalars are logged by batches, while `global_step` counts each optimizer's steps."""
    saved = trainer.fit_loop.epoch_loop.on_save_checkpoint()
    return int(
        trainer.logged_metrics.get("step", saved.get("_batches_that_stepped", trainer.global_step))
    )


def _send(
    outlets: list[_Outlet],
    suffix: str,
    histograms: "Mapping[str, Histogram]",
    images: Mapping[str, Any],
) -> None:
    for send, experiment, prefix, step in outlets:
        send(
            experiment,
            {f"{prefix}/{name}_histogram{suffix}": bins for name, bins in histograms.items()},
            {f"{prefix}/{name}_figure{suffix}": image for name, image in images.items()},
            step,
        )


def _to_tensorboard(
    writer: Any, histograms: "Mapping[str, Histogram]", images: Mapping[str, Any], step: int
) -> None:
    for key, (counts, edges) in histograms.items():
        centers = (edges[:-1] + edges[1:]) / 2
        writer.add_histogram_raw(
            key,
            min=float(edges[0]),
            max=float(edges[-1]),
            num=int(counts.sum()),
            sum=float(counts @ centers),
            sum_squares=float(counts @ centers**2),
            bucket_limits=edges[1:].tolist(),
            bucket_counts=counts.tolist(),
            global_step=step,
        )
    for key, image in images.items():
        writer.add_image(key, image, step, dataformats="HWC")


def _to_wandb(
    run: Any, histograms: "Mapping[str, Histogram]", images: Mapping[str, Any], step: int
) -> None:
    import wandb

    media: dict[str, Any] = {key: wandb.Image(image) for key, image in images.items()}
    for key, (counts, edges) in histograms.items():
        media[key] = wandb.Histogram(np_histogram=(counts.tolist(), edges.tolist()))
    run.log({**media, "trainer/global_step": step})
