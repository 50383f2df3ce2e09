"""Splink, on the levels of a sparklink job, trained as its manual advises.

It is given two things that a user would not have: the true match rate, and the threshold that errs least.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

RULES = {
    "rldata10000": "fname_c1 lname_c1 by,bm,bd",
    "rldata10000_split": "fname_c1 lname_c1 by,bm,bd",
    "essnet_census_cis": "pername1,pername2 dob_day,dob_mon,dob_year enumpc enumcap",
    "shiw_italy": "ANASC,SEX IREG,NASCREG,ACOM4C,STUDIO",
    "shiw_households": "ANASC,SEX IREG,NASCREG,ACOM4C,STUDIO",
    "voters": "first,last first,birth_year last,birth_year house,street",
    "census100k": "first,last dob zip,house last,zip first,zip",
    "census": "first,last dob,sex zip,house last,zip first,zip",
    "multilink_no_dup": "gname fname phone postcode age,occup",
    "febrl3": "given_name surname date_of_birth postcode",
    "baseball": "last,first last,birth_year birth_year,birth_month,birth_day",
    "patents": "name:3 lat,lng",
    "cora": "title:6 author:6 year",
    "dblp_acm": "title:8 year",
    "abt_buy": "name:3 description:3",
    "amazon_google": "title:1 manufacturer",
}
"""Each rule's keys. A number after a colon takes that many first letters."""
CUTS = (0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.999, 0.9999)


def command(data: Any, out: Path, backend: str = "duckdb") -> list[str]:
    """A process that links a `DataSet` and writes its scored pairs. It does not import sparklink."""
    truth = data.truth
    copies, sizes = truth["entity"].value_counts(), truth["file"].value_counts().astype(float)
    ordered_pairs = len(truth) ** 2 - (len(truth) if len(sizes) == 1 else (sizes**2).sum())
    order = {
        "files": list(map(str, data.files)),
        "job": str(data.job),
        "rules": [rule.split(",") for rule in RULES["census" if data.is_simulated else data.name].split()],
        "rate": float((copies * (copies - 1)).sum() / ordered_pairs),
        "backend": backend,
        "out": str(out),
    }
    return [sys.executable, __file__, json.dumps(order)]


def scores(out: Path, truth: pd.DataFrame) -> list[Any]:
    """The `Score` at each threshold, and for two files by each of two ways of making the links one-to-one."""
    from scipy.sparse import coo_matrix, csgraph

    from benchmarks.scoring import score_entities, score_links

    pairs, ids = pd.read_parquet(out).sort_values("weight", ascending=False, kind="stable"), pd.Index(truth["rec_id"])
    if truth["file"].nunique() != 2:
        found = []
        for kept in (pairs[pairs["probability"] > cut] for cut in CUTS):
            ends = tuple(ids.get_indexer(kept[side]) for side in ("id_a", "id_b"))
            entity = csgraph.connected_components(coo_matrix((np.ones(len(kept)), ends), [len(ids)] * 2))[1]
            found.append(score_entities(pd.DataFrame({"id": ids, "entity": entity}), truth))
        return found
    # Numbers in place of ids, since the links are scored 22 times.
    pairs = pairs.assign(**{side: ids.get_indexer(pairs[side]) for side in ("id_a", "id_b")})
    truth, taken = truth.assign(rec_id=np.arange(len(ids))), []
    while len(pairs):
        taken.append(pairs.loc[pairs.drop_duplicates("id_a").index.intersection(pairs.drop_duplicates("id_b").index)])
        pairs = pairs[~(pairs["id_a"].isin(taken[-1]["id_a"]) | pairs["id_b"].isin(taken[-1]["id_b"]))]
    ways = (taken[0], pd.concat(taken))
    return [score_links(way[way["probability"] > cut], truth) for way in ways for cut in CUTS]


def fewest_errors(out: Path, truth: pd.DataFrame) -> int:
    return int(min(one.errors for one in scores(out, truth)))


def _database(backend: str, scratch: Path) -> Any:
    import splink

    if backend == "duckdb":
        return splink.DuckDBAPI()
    from pyspark.sql import SparkSession
    from splink.backends.spark import similarity_jar_location

    os.environ["PYSPARK_PYTHON"] = sys.executable
    builder = SparkSession.builder.master("local[*]").config("spark.jars", similarity_jar_location())
    builder = builder.config("spark.driver.memory", "14g").config("spark.ui.enabled", False)
    builder = builder.config("spark.sql.shuffle.partitions", 8).config("spark.default.parallelism", 8)
    spark = builder.config("spark.sql.execution.arrow.pyspark.enabled", True).getOrCreate()
    spark.sparkContext.setCheckpointDir(str(scratch))
    return splink.SparkAPI(spark_session=spark)


def _conditions(name: str, field: dict[str, Any], backend: str) -> list[str]:
    """The SQL of each level between equal and else. Splink has no table of nicknames."""
    kind, left, right = field["compare"], f"{name}_l", f"{name}_r"
    if kind == "ladder":
        return [one for rung in field["rungs"] for one in _conditions(name, _settings(rung), backend)]
    if kind == "kilometres":  # It is given the latitude alone, of which a degree is 111 km.
        return [f"abs({left} - {right}) * 111 <= {cut}" for cut in field["within"]]
    if kind in ("number", "date", "relative"):
        scale = f" * greatest(abs({left}), abs({right}))" * (kind == "relative")
        return [f"abs({left} - {right}) <= {cut}{scale}" for cut in field.get("within", ()) if cut]
    if kind == "tokens":
        words = [f"{name}_words_{side}" for side in "lr"]
        shared, sizes = f"len(list_intersect({words[0]}, {words[1]}))", [f"len({one})" for one in words]
        over = f"least({', '.join(sizes)})" if field.get("over") == "shorter" else f"({' + '.join(sizes)} - {shared})"
        return [f"{shared} >= {cut} * greatest({over}, 1)" for cut in field["at_least"]]
    if kind == "jaro_winkler":
        likeness, cuts = f"jaro_winkler{'_similarity' * (backend == 'duckdb')}({left}, {right})", (0.94, 0.88)
    else:
        likeness, cuts = f"1 - levenshtein({left}, {right}) / greatest(length({left}), length({right}))", ()
    return [f"{likeness} >= {cut}" for cut in field.get("at_least", cuts) if cut != 1]


def _settings(field: str | dict[str, Any]) -> dict[str, Any]:
    return {"compare": field} if isinstance(field, str) else field


def _comparison(name: str, field: dict[str, Any], backend: str) -> Any:
    from splink import comparison_level_library as level
    from splink.comparison_library import CustomComparison

    near = map(level.CustomLevel, _conditions(name, field, backend))
    equal = level.ExactMatchLevel(name, term_frequency_adjustments=True)
    return CustomComparison([level.NullLevel(name), equal, *near, level.ElseLevel()], name)


def _records(path: Path, job: dict[str, Any], names: dict[str, str]) -> pd.DataFrame:
    table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table.replace(["", *job.get("missing", ())], None)
    for name, field in job["fields"].items():
        if field["compare"] == "date":
            table[name] = (pd.to_datetime(table[name]) - pd.Timestamp("1970")).dt.days.astype("Int32")
        elif field["compare"] in ("number", "relative", "kilometres"):
            table[name] = pd.to_numeric(table[field.get("latitude", name)], errors="coerce")
        elif field["compare"] in ("tokens", "ladder"):
            table[name] = table[name].str.lower()
    for name, _, letters in (key.partition(":") for key in names if ":" in key):
        table[f"{name}:{letters}"] = table[name].str[: int(letters)]
    words = {
        f"{names[name]}_words": [sorted(set(found)) for found in table[name].fillna("").str.findall(r"\w+")]
        for name, field in job["fields"].items()
        if field["compare"] in ("tokens", "ladder")
    }
    return table[list(names)].rename(columns=names).assign(source_dataset=path.stem, **words)


def _link(files: list[str], job: str, rules: list[list[str]], rate: float, backend: str, out: str) -> None:
    import splink

    spec, database = yaml.safe_load(Path(job).read_text()), _database(backend, Path(f"{out}.checkpoints"))
    start = time.perf_counter()
    spec["fields"] = {name: _settings(field) for name, field in spec["fields"].items()}
    # A column's own name may be a word of SQL.
    names = {name: f"x{k}" for k, name in enumerate([spec["id"], *spec["fields"], *np.concatenate(rules)])}
    blocks = [splink.block_on(*map(names.get, rule)) for rule in rules]
    settings = splink.SettingsCreator(
        link_type="dedupe_only" if len(files) == 1 else "link_only",
        unique_id_column_name="x0",
        comparisons=[_comparison(names[name], field, backend) for name, field in spec["fields"].items()],
        blocking_rules_to_generate_predictions=blocks,
        probability_two_random_records_match=rate,
        retain_matching_columns=False,
    )
    tables = [database.register(_records(Path(file), spec, names)) for file in files]
    linker = splink.Linker(tables, settings, log_level="ERROR")
    linker.training.estimate_u_using_random_sampling(max_pairs=1e7, seed=1)
    for block in blocks:
        linker.training.estimate_parameters_using_expectation_maximisation(
            block, estimate_without_term_frequencies=True
        )
    kept = {"x0_l": "id_a", "x0_r": "id_b", "match_probability": "probability", "match_weight": "weight"}
    pairs = linker.inference.predict(threshold_match_probability=CUTS[0]).as_pandas_dataframe()
    Path(f"{out}.seconds").write_text(str(time.perf_counter() - start))
    pairs[list(kept)].rename(columns=kept).to_parquet(out)


if __name__ == "__main__":
    _link(**json.loads(sys.argv[1]))
