"""The re-ranker for production use. Its only heavy dependency is NumPy, so it cannot reuse `fadcm.model`.

docs/reranker.md specifies the file format and the algorithm, for a port to another language.
"""
