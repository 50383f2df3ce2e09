"""Splink, on the levels of a sparklink job, trained as its manual advises.

It is given two things that a user would not have: the true match rate, and the threshold that errs least.
"""

import json
import os
import sys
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
    "voters": "first,last first,birth_year last,birth_year house,street",
    "census100k": "first,last dob zip,house last,zip first,zip",
    "census": "first,last dob,sex zip,house last,zip first,zip",
    "multilink_no_dup": "gname fname phone postcode age,occup",
    "febrl3": "given_name surname date_of_birth postcode",
}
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


def fewest_errors(out: Path, truth: pd.DataFrame) -> int:
    """Over all thresholds, and for two files over two ways of making the links one-to-one."""
    from scipy.sparse import coo_matrix, csgraph

    from benchmarks.scoring import score_entities, score_links

    pairs, ids = pd.read_parquet(out).sort_values("weight", ascending=False, kind="stable"), pd.Index(truth["rec_id"])
    if truth["file"].nunique() != 2:
        errors = []
        for kept in (pairs[pairs["probability"] > cut] for cut in CUTS):
            ends = tuple(ids.get_indexer(kept[side]) for side in ("id_a", "id_b"))
            entity = csgraph.connected_components(coo_matrix((np.ones(len(kept)), ends), [len(ids)] * 2))[1]
            errors.append(score_entities(pd.DataFrame({"id": ids, "entity": entity}), truth).errors)
        return min(errors)
    # Numbers in place of ids, since the links are scored 22 times.
    pairs = pairs.assign(**{side: ids.get_indexer(pairs[side]) for side in ("id_a", "id_b")})
    truth, taken = truth.assign(rec_id=np.arange(len(ids))), []
    while len(pairs):
        taken.append(pairs.loc[pairs.drop_duplicates("id_a").index.intersection(pairs.drop_duplicates("id_b").index)])
        pairs = pairs[~(pairs["id_a"].isin(taken[-1]["id_a"]) | pairs["id_b"].isin(taken[-1]["id_b"]))]
    ways = (taken[0], pd.concat(taken))
    return min(score_links(way[way["probability"] > cut], truth).errors for way in ways for cut in CUTS)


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


def _comparison(name: str, field: dict[str, Any], backend: str) -> Any:
    from splink import comparison_level_library as level
    from splink.comparison_library import CustomComparison

    both = f"{name}_l, {name}_r"
    if field["compare"] == "jaro_winkler":
        likeness = f"jaro_winkler{'_similarity' * (backend == 'duckdb')}({both})"
    else:
        likeness = f"1 - levenshtein({both}) / greatest(length({name}_l), length({name}_r))"
    near = [f"{likeness} >= {cut}" for cut in field.get("at_least", ()) if cut != 1]
    near += [f"abs({name}_l - {name}_r) <= {cut}" for cut in field.get("within", ()) if cut]
    equal = level.ExactMatchLevel(name, term_frequency_adjustments=True)
    return CustomComparison([level.NullLevel(name), equal, *map(level.CustomLevel, near), level.ElseLevel()], name)


def _records(path: Path, job: dict[str, Any], names: dict[str, str]) -> pd.DataFrame:
    table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table[list(names)].replace(["", *job.get("missing", ())], None)
    for name, field in job["fields"].items():
        if field["compare"] == "date":
            table[name] = (pd.to_datetime(table[name]) - pd.Timestamp("1970")).dt.days.astype("Int32")
        elif field["compare"] == "number":
            table[name] = pd.to_numeric(table[name])
    return table.rename(columns=names).assign(source_dataset=path.stem)


def _link(files: list[str], job: str, rules: list[list[str]], rate: float, backend: str, out: str) -> None:
    import splink

    spec, database = yaml.safe_load(Path(job).read_text()), _database(backend, Path(f"{out}.checkpoints"))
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
    pairs[list(kept)].rename(columns=kept).to_parquet(out)


if __name__ == "__main__":
    _link(**json.loads(sys.argv[1]))
