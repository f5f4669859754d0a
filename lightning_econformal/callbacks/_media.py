"""Histograms and figures for TensorBoard and Weights & Biases."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Trainer

from lightning_econformal.callbacks._logging import loader_suffix, loggers_of_kind
from lightning_econformal.report import AnytimeReport, Report

if TYPE_CHECKING:
    from lightning_econformal.report.figures import Histogram

_LOGGER_KINDS = ("TensorBoardLogger", "WandbLogger")


def log_report_media(trainer: Trainer, prefix: str, reports: Mapping[int, Report]) -> None:
    """Log each loader's histograms and figures, if any logger takes them."""
    if not any(loggers_of_kind(trainer, kind) for kind in _LOGGER_KINDS):
        return
    from lightning_econformal.report import figures  # matplotlib is slow to load

    for loader, report in reports.items():
        histograms = {}
        if report.methods[0].size_counts:
            histograms["set_size"] = figures.size_histogram(report.methods[0].size_counts)
        if report.fixed_size:
            histograms["alpha_tilde"] = figures.alpha_tilde_histogram(report.fixed_size)
        images = {name: figures.pixels(one) for name, one in figures.report_figures(report).items()}
        _send(
            trainer, prefix, loader_suffix(loader) if len(reports) > 1 else "", histograms, images
        )


def log_martingales(trainer: Trainer, prefix: str, reports: Mapping[int, AnytimeReport]) -> None:
    """Log the figure of each loader's martingale, if any logger takes it."""
    if not any(loggers_of_kind(trainer, kind) for kind in _LOGGER_KINDS):
        return
    from lightning_econformal.report import figures

    for loader, report in reports.items():
        if report.covered:
            images = {"martingale": figures.pixels(figures.martingale_figure(report))}
            _send(trainer, prefix, loader_suffix(loader) if len(reports) > 1 else "", {}, images)


def _scalar_step(trainer: Trainer) -> int:
    """Return the step at which scalars are logged. With two optimizers it is not `global_step`."""
    saved = trainer.fit_loop.epoch_loop.on_save_checkpoint()
    return int(
        trainer.logged_metrics.get("step", saved.get("_batches_that_stepped", trainer.global_step))
    )


def _send(
    trainer: Trainer,
    prefix: str,
    suffix: str,
    histograms: "Mapping[str, Histogram]",
    images: Mapping[str, Any],
) -> None:
    for kind, send in zip(_LOGGER_KINDS, (_to_tensorboard, _to_wandb), strict=True):
        for logger in loggers_of_kind(trainer, kind):
            own = getattr(logger, "_prefix", "")  # Lightning gives no public way to read it
            start = f"{own}{logger.LOGGER_JOIN_CHAR}{prefix}" if own else prefix
            send(
                logger.experiment,
                {f"{start}/{name}_histogram{suffix}": bins for name, bins in histograms.items()},
                {f"{start}/{name}_figure{suffix}": image for name, image in images.items()},
                _scalar_step(trainer),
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
