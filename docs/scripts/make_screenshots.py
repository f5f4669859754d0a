"""Photograph the report's page, TensorBoard and a release check, for a small FEMNIST network.

This needs Chromium on the PATH, and the FEMNIST arrays in `$ECONFORMAL_DATA`.
"""

import os
import shutil
import string
import tempfile
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.loggers import TensorBoardLogger
from playwright.sync_api import sync_playwright
from tensorboard.program import TensorBoard
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_econformal import AnytimeCallback, EConformalCallback
from lightning_econformal.cli import main
from lightning_econformal.models._classifier import Classifier

DOCS = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("ECONFORMAL_DATA", "data"))
NAMES = list(string.digits + string.ascii_uppercase + string.ascii_lowercase)


def fit(folder):
    seed_everything(0, verbose=False)
    with np.load(DATA / "femnist_test.npz") as arrays:
        images, labels = torch.tensor(arrays["images"]), torch.tensor(arrays["labels"])
    characters = TensorDataset(1 - images.unsqueeze(1) / 255, labels.long())
    train, val, _ = random_split(characters, [30_000, 20_000, len(characters) - 50_000])
    network = nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 62))
    conformal = EConformalCallback(
        method="tight_e", class_names=NAMES, show_inputs=True, dirpath=folder / "report"
    )
    trainer = Trainer(
        max_epochs=8,
        callbacks=[conformal, AnytimeCallback(strategy="budget", horizon=20)],
        logger=TensorBoardLogger(folder / "board", name="femnist", version=""),
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    model = Classifier(network, lr=0.05, momentum=0.9, weight_decay=1e-4)
    trainer.fit(model, DataLoader(train, 64, shuffle=True), DataLoader(val, 1000))


def check_a_model_that_lost_a_class(folder):
    with np.load(DATA / "femnist_outputs.npz") as arrays:
        rows = np.random.default_rng(0).choice(len(arrays["labels"]), 20_000, replace=False)
        logits, labels = arrays["logits"][rows], arrays["labels"][rows]
    without_q = logits - 30 * (np.array(NAMES) == "Q").astype(np.float32)
    for name, outputs in (("released", logits), ("candidate", without_q)):
        np.savez(folder / f"{name}.npz", logits=outputs, labels=labels, class_names=NAMES)
        main(["evaluate", f"{folder / name}.npz", "--method=tight_e", f"--out={folder / name}"])
    flags = [f"--baseline={folder / 'released'}", f"--html={folder / 'check.html'}"]
    main(["check", str(folder / "candidate"), *flags])


def photograph(browser, folder):
    page = browser.new_page(viewport={"width": 1000, "height": 990})
    page.goto((folder / "check.html").as_uri())
    page.screenshot(path=DOCS / "release-check.png")
    page.goto((folder / "report" / "report.html").as_uri())
    control = page.locator(".levels").bounding_box()
    top = {"x": 0, "y": 0, "width": 1000, "height": control["y"] + control["height"] + 12}
    page.screenshot(path=DOCS / "page.png", clip=top, full_page=True)
    page.locator(".gallery").screenshot(path=DOCS / "shown-rows.png")

    os.chdir(folder)  # TensorBoard shows the name of its folder
    board = TensorBoard()
    board.configure(logdir="board", host="127.0.0.1", port=0, load_fast="false")
    page.set_viewport_size({"width": 1500, "height": 1130})
    page.goto(f"{board.launch()}#custom_scalars&_smoothingWeight=0")
    page.wait_for_timeout(8000)  # TensorBoard shows no sign of having drawn its charts
    page.screenshot(path=DOCS / "tensorboard.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, sync_playwright() as driver:
        fit(Path(name))
        check_a_model_that_lost_a_class(Path(name))
        photograph(driver.chromium.launch(executable_path=shutil.which("chromium")), Path(name))
