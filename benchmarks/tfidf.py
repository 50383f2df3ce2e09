"""The plainest rival: the cosine of whole records' character 3-grams, weighted by rarity. It needs scikit-learn.

Two files are linked by mutual best match, and one is clustered by connected components. It is given the threshold that
the truth shows to be best.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from benchmarks.data import DataSet, read
from benchmarks.scoring import Score, score_entities, score_links

CUTS = np.linspace(0.1, 0.975, 36)
_ROWS_AT_ONCE = 200


def best_score(data: DataSet) -> Score:
    from sklearn.feature_extraction.text import TfidfVectorizer

    files = [read(path).set_index("rec_id") for path in data.files]
    texts = [file.agg(" ".join, axis=1) for file in files]
    vectoriser = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 3), sublinear_tf=True, dtype=np.float32)
    vectoriser.fit(pd.concat(texts))
    a, b = (vectoriser.transform(texts[k]) for k in (0, -1))
    parts = (b @ a[start : start + _ROWS_AT_ONCE].T.toarray() for start in range(0, a.shape[0], _ROWS_AT_ONCE))
    cosine = sparse.vstack([sparse.csr_matrix(part.T * (CUTS[0] < part.T)) for part in parts], "csr")
    scores = _deduplicated(cosine, files[0].index, data) if len(files) == 1 else _linked(cosine, files, data)
    return max(scores, key=lambda one: one.f1)


def _deduplicated(cosine: sparse.csr_matrix, ids: pd.Index, data: DataSet) -> Iterator[Score]:
    for cut in CUTS:
        yield score_entities(pd.DataFrame({"id": ids, "entity": connected_components(cosine > cut)[1]}), data.truth)


def _linked(cosine: sparse.csr_matrix, files: list[pd.DataFrame], data: DataSet) -> Iterator[Score]:
    of_a, of_b = (np.ravel(cosine.argmax(axis=axis)) for axis in (1, 0))
    a = np.flatnonzero(of_b[of_a] == np.arange(len(of_a)))
    links, truth = pd.DataFrame({"id_a": files[0].index[a], "id_b": files[1].index[of_a[a]]}), data.truth
    for cut in CUTS:
        yield score_links(links[np.ravel(cosine[a, of_a[a]]) > cut], truth)
