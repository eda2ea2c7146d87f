"""The re-ranker for production use. Its only heavy dependency is NumPy, so it cannot reuse `fadcm.model`.

These files are also the distribution fadcm-serving (see serving/pyproject.toml), so their imports are relative.
docs/reranker.md specifies the file format and the algorithm, for a port to another language.
"""
