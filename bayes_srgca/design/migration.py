"""Records of specifications that earlier releases saved, as records of the current format."""

from bayes_srgca.design.record import Json


def migrated(record: Json, version: int) -> Json:
    """Return a `record` of the format `version` in the current one."""
    for step in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
        record = step(record)
    return record


def _from_version_1(record: Json) -> Json:
    """Format 1 held only the paper's model."""
    fixed = [[factor | {"learnt": False} for factor in product] for product in record["fixed"]]
    added: Json = {"family": "normal", "shapes": {}, "correlation": None, "unit": 1.0}
    return record | added | {"fixed": fixed, "sigma": record["sigma"] | {"link": "identity"}}


def _from_version_2(record: Json) -> Json:
    """In format 2, the roughness had 3 nodes in the median, 2 in σ, and 1 in skew and tails."""

    def with_nodes(products: list[list[Json]], nodes: int) -> list[list[Json]]:
        return [[f | {"nodes": nodes * f.get("learnt", 0)} for f in each] for each in products]

    sigma, none = record["sigma"], [None, None]
    exact = {"censored": None, "bounds": none, "limits": none, "step": 0.0}
    return record | {
        "fixed": with_nodes(record["fixed"], 3),
        "sigma": sigma | {"nodes": 2 * (sigma["link"] == "log"), "terms": [], "centres": []},
        "response": record["response"] | exact,
        "extent": record["extent"] | {"trends": [], "envelopes": []},
        "correlation": record["correlation"] and record["correlation"] | {"steps": False},
        "site": None,
        "survey": None,
        "shapes": {
            name: shape | {"terms": with_nodes(shape["terms"], 1)}
            for name, shape in record["shapes"].items()
        },
    }


def _from_version_3(record: Json) -> Json:
    """In format 3, a flag of 1 meant "above" and one of −1 "below", and neither "or equal"."""
    response = record["response"]
    flags = {"censoring": ">" if response["censored"] else None, "limit": None}
    # Exactly the fits that had steps were fitted in two stages, which now has to be asked for.
    if (term := record["correlation"]) and term["steps"]:
        term = term | {"text": f"{term['text'].rstrip().removesuffix(')')}, staged=True)"}
    return record | {
        "extent": record["extent"] | {"times": []},
        "response": response | flags,
        "correlation": term,
    }
