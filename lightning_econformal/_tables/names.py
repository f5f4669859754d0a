"""The names that people give their saved outputs, in any letter case."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


TARGET_NAMES = _names(
    "labels label y_true target targets label_ids true_label true_labels truth ground_truth "
    "y y_test y_val class true_class gt gold actual observed groundtruth ytrue truelabel "
    "gold_label gt_label actual_label ground_truth_label"
)
KIND_NAMES = {
    "logits": _names("logits logit y_logits y_logit log_probs log_prob logprobs log_proba"),
    "probs": _names(
        "probs prob probabilities probability proba probas y_prob y_probs y_proba y_pred_proba "
        "pred_probs pred_proba pred_prob predicted_probability prediction_probability softmax p"
    ),
}
# Of outputs whose name does not say what they are.
OUTPUT_NAMES = _names(
    "y_score y_scores scores score outputs output predictions prediction preds pred y_pred y_hat "
    "predicted"
)
ALL_OUTPUT_NAMES = (*KIND_NAMES["logits"], *KIND_NAMES["probs"], *OUTPUT_NAMES)
SCALE_NAMES = _names("std sd stdev stddev sigma scale se stderr uncertainty spread var variance")
DATE_NAMES = _names(
    "ds date datetime date_time timestamp time_stamp target_date time_idx valid_time target_time"
)
CUTOFF_NAMES = _names(
    "cutoff cutoff_date cutoff_time origin_date forecast_origin issue_time init_time"
)
CALENDAR_NAMES = _names("year quarter season month week day weekday dayofweek day_of_week hour")
SERIES_NAMES = _names("unique_id series_id item_id")
ID_NAMES = _names("index idx id ids row rows row_id row_names sample_id image_id x index_level_0")


@lru_cache(maxsize=2**16)
def plain_name(name: str) -> str:
    """Return a name in lower case, with one underscore for each run of spaces and marks."""
    composed = unicodedata.normalize("NFC", name)  # macOS may write an accent apart
    return re.sub(r"[\W_]+", "_", composed.casefold()).strip("_")


@lru_cache(maxsize=2**16)
def bare_name(name: str) -> str:
    """Return "cat" for "Prob Cat". A number keeps its prefix, since it may only count outputs."""
    plain = plain_name(name)
    bare = min((plain.removeprefix(f"{stem}_") for stem in ALL_OUTPUT_NAMES), key=len)
    return plain if bare.isdecimal() else bare


def places_of(wanted: Sequence[str], own: Sequence[str]) -> list[int] | None:
    """Return where each wanted name is among `own`, or None unless the names pair off.

    Letter case, marks and a prefix such as "prob_" are ignored, unless they tell two names apart.
    """
    for spelling in (str, plain_name, bare_name):
        places = {spelling(name): place for place, name in enumerate(own)}
        spelled = list(map(spelling, wanted))
        if len(places) == len(own) == len(wanted) and set(spelled) == set(places):
            return [places[name] for name in spelled]
    return None


def is_id(name: str) -> bool:
    plain = plain_name(name)
    return (
        plain in ID_NAMES or plain.startswith("unnamed_") or bool(re.fullmatch(r"\.\.\.\d+", name))
    )


def class_named_by(column: str, classes: Sequence[str]) -> int | None:
    """Return which class a lone column such as "prob_ham" or "ham" is for, if its name says.

    A number says nothing, since "output_0" may as well count the model's outputs.
    """
    stems = ALL_OUTPUT_NAMES
    for place, name in enumerate(map(plain_name, classes)):
        forms = {name, *(f"{stem}_{name}" for stem in stems), *(f"{name}_{stem}" for stem in stems)}
        if plain_name(column) in forms and not name.isdecimal():
            return place
    return None


def are_class_names(titles: Sequence[str] | None) -> bool:
    """Return whether columns' titles name their classes, and do not merely count them."""
    counts = (
        title.isdecimal() or plain_name(title).startswith("column_") for title in titles or ()
    )
    return not all(counts)
