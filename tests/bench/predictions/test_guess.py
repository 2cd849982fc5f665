"""A file is read from the right columns, or refused with an option that works. Never with other numbers."""

import json
import re
import shlex
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import recalibrators as rc
from bir_bench.files import table
from bir_bench.messages import InputError
from bir_bench.predictions.loading import load_predictions
from bir_bench.predictions.request import Request
from tests.support import calibrated, evaluated, json_lines

N = 600
NAMES = np.array(["cat", "dog", "eel"])
P3, Y3 = calibrated(N, 3)
P2, Y2 = calibrated(N, 2)
P, NOISE = P2[:, 1], np.random.default_rng(1).random((3, N))
LOSS2, LOSS3 = (-np.log(p[np.arange(N), y]).mean() for p, y in ((P2, Y2), (P3, Y3)))


def write(**columns):
    pd.DataFrame(columns).to_csv("in", index=False)


def options_in(message):
    """Each option that a message spells out, with any that follow it at once."""
    value = r"(?:'[^']*'|[^\s;]*[^\s;.,])"
    return [
        shlex.split(found) for found in re.findall(rf"(?:--(?:scores|classes) {value} ?|--rescale)+", message)
    ]


READ = {
    "a score beside a feature": dict(utilisation=NOISE[0], prob=P),
    "a score beside numbered features": dict(x1=NOISE[0], x2=NOISE[1], prob=P),
    "a prediction beside a feature": dict(age=90 * NOISE[0], y_pred=P),
    "two shares beside a flag that is never set": dict(alert=[0] * N, a=1 - P, b=P),
    "a list beside one-hot labels": dict(target=np.eye(2, dtype=int)[Y2].tolist(), probs=P2.tolist()),
    "a list beside others of its length": dict(
        size=[[640, 480]] * N, tags=[["eu", "x"]] * N, probs=P2.tolist()
    ),
    "a list beside choices": dict(
        choices=np.where(NOISE[:2].T[:, :1] < 0.5, ["a", "b"], ["b", "a"]).tolist(), probs=P2.tolist()
    ),
    "a score beside its bins and a date": dict(prob=P, prob_bin=pd.cut(P, 4), score_date="12.03.2024"),
    "a score beside a prior": dict(prob=P, prior=[{"0": 0.6, "1": 0.4}] * N),
    "a score beside features named like classes": dict(feature_0=NOISE[0], feature_1=NOISE[1], prob=P),
    "a list beside one-hot columns": dict(true_0=1 - Y2, true_1=Y2, probs=P2.tolist()),
    "a probability beside its logit": dict(prob=P, logit=np.log(P / (1 - P))),
    "columns beside their logits": dict(logit_0=np.log(1 - P), logit_1=np.log(P), prob_0=1 - P, prob_1=P),
    "a name that settles it": dict(p_1=P, old_scores=[[0.75, 0.25]] * N, p_0=1 - P),
    "a list beside its top score": dict(probs=P2.tolist(), score=P2.max(axis=1)),
    "a list beside its own column": dict(probs=P2.tolist(), p=P.round(4)),
    "a list beside a score of something else": dict(scores=P2.tolist(), credit_score=NOISE[0]),
    "probabilities beside their logits": dict(logits=np.log(P2).tolist(), probs=P2.tolist()),
    "a score beside a vector of features": dict(risk=P, features=NOISE.T.tolist()),
    "a score beside a record": dict(risk=P, meta=[{"heat": x, "city": "Oslo"} for x in NOISE[0].tolist()]),
    "a score beside votes": dict(risk=P, votes=[{"0": 3, "1": 2}] * N),
    "a score beside a band": dict(risk=P, score_band=np.where(P > 0.5, "high", "low")),
    "the first score, of class 1": dict(score_0=P),
    "the first score, of class 0": dict(score_0=1 - P),
    "pandas' name for a series": {"0": P},
    "SPSS's names": dict(PRE_1=P, PGR_1=1 * (P > 0.5), RES_1=Y2 - P),
    "a standardised residual": dict(u=NOISE[0], fitted=P, z=(P - Y2) / np.sqrt(P * (1 - P))),
}


@pytest.mark.parametrize("name", READ)
def test_what_the_file_settles_needs_no_option(cli, name):
    write(**READ[name], y=Y2)
    found, notices = evaluated(cli, "in --label y")
    assert found["log_loss"] == pytest.approx(LOSS2)
    assert "Warning" not in notices


@pytest.mark.parametrize("rate", [0.003, 0.5])
def test_the_residual_of_an_overconfident_model_is_no_score(rate):
    p = expit(np.log(rate / (1 - rate)) + 3 * np.random.default_rng(0).normal(size=2000))
    y = 1 * (np.random.default_rng(1).random(2000) < rate * (0.5 + p))
    write(PRE_1=p, PGR_1=1 * (p > 0.5), RES_1=y - p, y=y)
    assert load_predictions(Request("in", "y")).columns == ["PRE_1"]


@pytest.mark.parametrize("zeros", [200, 5900])
def test_the_order_of_the_rows_changes_nothing(monkeypatch, zeros):
    monkeypatch.setattr(table, "BLOCK_CELLS", 3000)
    rng = np.random.default_rng(0)
    prob = np.r_[np.zeros(zeros), rng.random(6000 - zeros)]
    frame = pd.DataFrame({"utilisation": rng.random(6000), "prob": prob, "y": 1 * (rng.random(6000) < prob)})
    for rows in (frame, frame[::-1], frame.sample(frac=1, random_state=0)):
        rows.to_csv("in", index=False)
        assert load_predictions(Request("in", "y")).columns == ["prob"]


SORTED = -np.sort(-P3)
#: The columns, words of the refusal, and the log loss under the first option that it names.
REFUSED = {
    "a score beside a list": (dict(p=P, old_scores=[[0.75, 0.25]] * N), "could be", None),
    "a score beside another model's list": (
        dict(risk=P, old_scores=(P2 / 2 + 0.25).tolist()),
        "could be",
        None,
    ),
    "two models": (dict(oof_a=P, oof_b=P**2), "not one model's", LOSS2),
    "three models": (dict(a=P, b=P**2, c=P**0.5), "not one model's", LOSS2),
    "a model and a feature": (dict(amount=50 * NOISE[0], risk=P), "not one model's", LOSS2),
    "a model and a share": (dict(utilisation=NOISE[0], risk=P), "not one model's", LOSS2),
    "percent": (dict(risk=100 * P), "percentages", LOSS2),
    "percent for each class": (dict(p_0=100 - 100 * P, p_1=100 * P), "percentages", LOSS2),
    "two sigmoids": (dict(a=(1 - P) * (0.7 + NOISE[0] / 9), b=P * (0.7 + NOISE[0] / 9)), "sigmoid", LOSS2),
    "noise that is called a score": (dict(risk=P, score=NOISE[0]), "no better than chance", LOSS2),
    "the other class's score": (dict(prob=1 - P), "another order", LOSS2),
    "swapped columns": (dict(a=P, b=1 - P), "another order", LOSS2),
    "predicted classes": (dict(prediction=1 * (P > 0.5)), "every score is 0 or 1", None),
    "one-hot labels": (dict(true_0=1 - Y2, true_1=Y2), "every score is 0 or 1", None),
    "whole percentages": (dict(u=NOISE[0], risk_pct=(100 * P).round()), "no better than chance", None),
    "a prediction and another score": (dict(credit_score=P**2, pred=P), "could be", None),
    "printed tensors": (dict(u=NOISE[0], y_pred=[f"tensor({p:.4f})" for p in P]), "named like scores", None),
    "names in the wrong order": (
        dict(probs=[{"spam": b, "ham": a} for a, b in P2.tolist()]),
        "no fixed order",
        LOSS2,
    ),
    "the top score alone": (dict(confidence=P2.max(axis=1)), "never below a half", None),
    "two sorted scores": (dict(scores=(-np.sort(-P2)).tolist()), "fall from left to right", None),
    "unreadable scores": (dict(probs=[f"<{a} {b}>" for a, b in P2], age=NOISE[0]), "named like scores", None),
    "missing scores": (
        dict(prob=np.where(NOISE[1] < 0.8, np.nan, P), age=NOISE[0]),
        "named like scores",
        None,
    ),
    "no scores at all": (dict(prob=[""] * N, age=NOISE[0]), "is empty", None),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause_and_options_that_work(cli, refused, name):
    columns, words, loss = REFUSED[name]
    write(**columns, y=Y2)
    message = refused("evaluate in --label y")
    assert words in message
    assert "--logits" not in message
    losses = [evaluated(cli, "in --label y", *option)[0]["log_loss"] for option in options_in(message)]
    assert losses
    assert loss is None or losses[0] == pytest.approx(loss)


@pytest.mark.parametrize("scores", [SORTED, SORTED[:, ::-1], np.log(SORTED)], ids=["down", "up", "logits"])
@pytest.mark.parametrize(
    "headers", [None, ["top1", "top2", "top3"], ["a", "b", "c"], ["prob_0", "prob_1", "prob_2"]]
)
def test_sorted_scores_are_refused_unless_the_user_names_them(cli, refused, scores, headers):
    write(**(dict(zip(headers, scores.T, strict=True)) if headers else {"scores": scores.tolist()}), y=Y3)
    line = "in --label y" + " --logits" * int(scores.min() < 0)
    (option,) = options_in(refused(f"evaluate {line}"))
    assert "from left to right in every row" in evaluated(cli, line, *option)[1]


@pytest.mark.parametrize("shift", [0, -1, 1.5])
@pytest.mark.parametrize("seed", range(4))
def test_a_model_of_rare_events_is_not_taken_for_sorted_scores(seed, shift):
    rng = np.random.default_rng(seed)
    logits = rng.normal(-5.5, 1, 3000)
    p = expit(logits + shift)
    write(scores=np.c_[1 - p, p].tolist(), y=1 * (rng.random(3000) < expit(logits)))
    assert_allclose(load_predictions(Request("in", "y")).scores[:, 1], p)


def test_a_sigmoid_for_each_class_is_rescaled_on_request(cli, refused):
    sigmoids = expit(np.log(P3) + 1)
    write(**dict(zip(NAMES, sigmoids.T, strict=True)), y=NAMES[Y3])
    assert options_in(refused("evaluate in --label y")) == [["--rescale"]]
    cli("fit in --label y --rescale --method ts --output model.json")
    cli("apply model.json in --output out.csv")
    p = sigmoids / sigmoids.sum(axis=1, keepdims=True)
    assert_allclose(pd.read_csv("out.csv")[NAMES], rc.make("ts").fit(p, Y3).predict_proba(p))


def test_a_trees_probabilities_are_read_with_a_warning(cli):
    write(p_0=1 * (P <= 0.5), p_1=1 * (P > 0.5), y=Y2)
    found, notices = evaluated(cli, "in --label y")
    assert found["accuracy"] == pytest.approx(np.mean((P > 0.5) == Y2))
    assert "Warning: in: every score is 0 or 1" in notices


def test_a_named_column_that_is_no_better_than_chance_runs_with_a_warning(cli):
    write(risk=P, score=NOISE[0], y=Y2)
    assert "no better than chance" in evaluated(cli, "in --label y --scores score")[1]


def test_a_first_score_that_the_rows_do_not_settle_gets_a_warning(cli):
    write(score_0=NOISE[0], y=Y2)
    assert "as class 0's score, though it may be class 1's" in evaluated(cli, "in --label y")[1]


def test_one_stray_cell_gets_no_advice_about_the_kind_of_scores(refused):
    write(prob=np.r_[P[:-1], 1.5], y=Y2)
    assert refused("evaluate in --label y").endswith(
        "line 601, column 'prob': the score 1.5 is not a probability"
    )


def test_a_label_that_may_mean_none_gets_a_warning(cli):
    write(scores=P3.tolist(), y=np.array([0, 1, 255])[Y3])
    assert "taking the label 255 as a class" in evaluated(cli, "in --label y")[1]


@pytest.mark.parametrize("prefix", ["", "prob."])
def test_headers_as_r_rewrites_them(cli, prefix):
    headers = ["Low.risk", "X3.plus", "X..50K"]
    write(
        **{prefix + headers[c]: P3[:, c] for c in (2, 0, 1)}, y=np.array(["Low risk", "3 plus", "<=50K"])[Y3]
    )
    assert evaluated(cli, "in --label y")[0]["log_loss"] == pytest.approx(LOSS3)


@pytest.mark.parametrize("shift", [0, -9])
def test_pycarets_label_and_score_are_the_top_class(cli, refused, shift):
    p = softmax(np.log(P2) + np.array([0, shift]), axis=1)
    write(age=40 * NOISE[0], target=Y2, Label=p.argmax(axis=1), Score=p.max(axis=1))
    found = evaluated(cli, "in --label target")[0]
    assert found == pytest.approx(
        {name: rc.metrics.METRICS[name](Y2, p) for name in ("confidence_ce", "accuracy")}
    )
    assert "every class's score" in refused("fit in --label target --output model.json")


def test_one_hot_lists_are_labels(cli):
    json_lines("in", pd.DataFrame({"y": np.eye(3, dtype=int)[Y3].tolist(), "probs": P3.tolist()}))
    assert evaluated(cli, "in --label y")[0]["log_loss"] == pytest.approx(LOSS3)


def test_apply_goes_by_the_headers_of_a_frame(cli, refused):
    frame = pd.DataFrame(P3, columns=["low", "mid", "high"])
    rc.save(fitted := rc.make("dir").fit(frame, Y3), "model.json")
    for prefix in ("", "p_"):
        frame[["high", "low", "mid"]].add_prefix(prefix).to_csv("in", index=False)
        cli("apply model.json in --output out.csv")
        assert_allclose(pd.read_csv("out.csv").iloc[:, [1, 2, 0]], fitted.predict_proba(P3))
    frame.set_axis(["high", "low", "medium"], axis=1).to_csv("in", index=False)
    assert "cannot match" in refused("apply model.json in")
    frame.set_axis(["a", "b", "c"], axis=1).to_csv("in", index=False)
    assert (
        "Warning: the calibrator was fitted on 'low', 'mid', 'high', not on"
        in cli("apply model.json in").stderr
    )


def test_apply_takes_the_one_score_under_a_new_name_but_not_one_of_two(cli, refused):
    write(prob=P, y=np.array(["no", "yes"])[Y2])
    cli("fit in --label y --method ts --output model.json")
    write(id=range(N), churn=P)
    assert "fitted on 'prob', not on 'churn'" in cli("apply model.json in --output out.csv").stderr
    assert_allclose(pd.read_csv("out.csv")["churn"], rc.load("model.json").predict_proba(P)[:, 1])
    for columns in (
        dict(churn=P, age=NOISE[0]),
        dict(bmi=NOISE[0], risk_pct=Y2 * 9),
        dict(score=P2.max(axis=1)),
        dict(prob_negative=1 - P),
        dict(id=range(N)),
    ):
        write(**columns)
        assert "--scores" in refused("apply model.json in")
    write(p_no=1 - P)
    assert "names 'no', but must be that of 'yes'" in refused("apply model.json in")


def test_apply_refuses_sorted_scores_that_have_lost_their_names(cli, refused):
    write(**dict(zip(NAMES, P3.T, strict=True)), y=NAMES[Y3])
    cli("fit in --label y --method dir --output model.json")
    write(scores=SORTED.tolist())
    assert "fall from left to right" in refused("apply model.json in")


def scrambled(rng):
    """Predictions under some naming, with decoy columns, and with rows and columns in any order."""
    d = rng.choice([2, 2, 3, 5])
    p, y = calibrated(rng.choice([150, 400]), d, rng.integers(2**31))
    namings = [range(5), range(1, 6), ["5", "10", "20", "40", "80"], ["ant", "bee", "cat", "dog", "eel"]]
    classes = np.array(namings[rng.integers(4)][:d])
    style = rng.choice(["p_{name}", "{name}", "prob({name})", "s{place}", "list", "mapping", "lone"])
    if style == "lone" and d == 2:
        scores = {rng.choice(["prob", "score", "risk", f"p_{classes[1]}"]): p[:, 1]}
    elif style in ("list", "lone"):
        scores = {rng.choice(["probs", "output"]): p.tolist()}
    elif style == "mapping":
        scores = {"probs": [dict(zip(map(str, classes), row, strict=True)) for row in p.tolist()]}
    else:
        scores = {style.format(name=name, place=place): p[:, place] for place, name in enumerate(classes)}
    decoys = {
        "id": np.arange(len(y)),
        "flag": rng.integers(2, size=len(y)),
        "prediction": classes[p.argmax(axis=1)],
        "confidence": p.max(axis=1),
        "loss": -np.log(p[np.arange(len(y)), y]),
        "utilisation": rng.random(len(y)),
        "credit_score": rng.uniform(300, 850, len(y)),
        "old_scores": softmax(rng.normal(size=p.shape), axis=1).tolist(),
        "embedding": rng.normal(size=(len(y), 4)).tolist(),
        "x1": rng.normal(size=len(y)),
        "x2": rng.normal(size=len(y)),
    }
    chosen = {name: column for name, column in decoys.items() if rng.random() < 0.2}
    frame = pd.DataFrame(scores | chosen | {"y": classes[y]})
    rows = rng.permutation(len(y)) if rng.random() < 0.5 else np.argsort(p[:, 0])
    return frame.iloc[rows, rng.permutation(frame.shape[1])], p[rows], y[rows], set(scores)


@pytest.mark.parametrize("seed", range(6))
def test_every_container_gives_the_same_numbers_or_a_refusal(seed):
    rng, n_read = np.random.default_rng(seed), 0
    for _ in range(25):
        frame, p, y, score_columns = scrambled(rng)
        frame.to_csv("in.csv", index=False)
        frame.to_parquet("in.parquet", index=False)
        json_lines("in.jsonl", frame)
        Path("in.json").write_text(json.dumps(frame.to_dict("records")))
        losses = [rc.metrics.log_loss(frame["y"], p)]
        if len(score_columns) > 1:
            with warnings.catch_warnings(action="error"), suppress(rc.DataWarning):
                losses.append(
                    rc.metrics.log_loss(frame["y"], frame[[c for c in frame if c in score_columns]])
                )
        for name in ("in.csv", "in.parquet", "in.jsonl", "in.json"):
            with suppress(InputError):
                found = load_predictions(Request(name, "y"))
                losses.append(rc.metrics.log_loss(found.labels, found.scores))
                n_read += 1
        assert losses == pytest.approx([-np.log(p[np.arange(len(p)), y]).mean()] * len(losses)), frame
    assert n_read > 50, "refusing everything would pass too"


def test_a_logit_and_a_feature_are_not_two_logits(refused):
    write(age=9 * NOISE[0], risk=np.log(P / (1 - P)), y=Y2)
    assert options_in(refused("evaluate in --label y --logits"))[0] == ["--scores", "risk"]


def test_rescaling_what_is_no_percentage_gets_a_warning(cli):
    write(prob=P, y=Y2)
    assert "though none is above 1" in evaluated(cli, "in --label y --rescale")[1]


def test_a_top_class_in_another_spelling_is_no_positive_score(refused):
    write(label="LABEL_0", score=P2.max(axis=1), y=Y2)
    assert "does not spell the classes as the labels do" in refused("evaluate in --label y")


@pytest.mark.parametrize("orient", ["columns", "split", "index"])
def test_json_that_is_not_by_rows_is_named_as_such(refused, orient):
    pd.DataFrame({"prob": P, "y": Y2}).to_json("in", orient=orient)
    assert "orient='records'" in refused("evaluate in --label y")
