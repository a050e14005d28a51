"""The paths inside a result file. io/FORMAT.md says what each holds.

`stokes` is "T" or "QU". A path starts in a layer, of which the first is the file's root.
"""

RECIPE = "recipe"
MASK = "recipe/mask"
FILL = "recipe/fill"
SOURCES = "recipe/sources"
REGIONS = "recipe/regions"
LABELS = "recipe/labels"
ROTATION_MEASURE = "recipe/rotation_measure"
LAYERS = "layers"


def recipe(stokes: str, name: str) -> str:
    return f"{RECIPE}/{stokes}/{name}"


def missing(stokes: str, grid: str) -> str:
    return recipe(stokes, f"missing/{grid}")


def channel_table(number: int, kind: str) -> str:
    return f"{RECIPE}/channels/{number}/{kind}"


def component_table(number: int) -> str:
    return f"{RECIPE}/components/{number}"


def fit(stokes: str, name: str) -> str:
    return f"fit/{stokes}/{name}"


def layer(number: int) -> str:
    return f"{LAYERS}/{number}/" if number else ""


def weights(name: str, *, second: bool, alphas: bool = False) -> str:
    """Temperature is the `second` field of a result that also has polarization."""
    return ("alphas" if alphas else "weights") + "/temperature" * second + f"/{name}"


def beside(name: str, *, second: bool) -> str:
    """A map that each field has for itself, such as its taper."""
    return name + "_temperature" * second
