"""The words of travel modelling by which `init` recognises columns from their names."""

import re

_WORDS = {
    "choice": "choice chosen chose choose selected select decision picked pick response pref "
    "preferred best depvar",
    "alternative": "mode alt alts alternative option altid altnum",
    "count": "count counts n num number trips flow flows commuters persons travellers volume "
    "workers riders passengers journeys",
    "amount": "estimate value",
    "error": "moe margin stderr",
    "share": "share shares pct percent fraction proportion",
    "total": "total totals tot all sum tottime totaltime totcost totalcost",
    "time": "time times tt ivt ovt ivtt ovtt invt ttme tottime totaltime traveltime minutes mins "
    "min dur duration hours wait",
    "cost": "cost costs co tc invc totcost vcost fare price toll charge parking fee",
    "clock": "departure arrival depart arrive dep arr",
    "composite": "gc gcost generalised generalized logsum",
    "available": "av avl avail available availability",
    "distance": "distance dist km kms miles length",
    "place": "origin orig from destination dest to zone market o d taz otaz dtaz msoa lsoa geo "
    "county tract borough district region pickup dropoff geocode geoid",
    "end": "home work workplace residence start end",
    "id": "id case caseid casenum trip tour obs observation chid situation task row record",
    "person": "id person pid respondent resp individual ind indiv subject household hh hhid user",
    "weight": "weight wgt wt expansion",
    "lon": "lon lng long longitude",
    "lat": "lat latitude",
    "east": "easting east x",
    "north": "northing north y",
    "trait": "income inc age year month day date pop population jobs employment size households "
    "code rank index speed holdout",
    "mode": "car auto drive driver driving passenger carpool bus coach train rail metro subway "
    "underground tube tram transit pt ferry boat air plane taxi bike bicycle cycle cycling walk "
    "walking foot motorcycle motorbike scooter truck van other",
}
_ABROAD = {  # German, French, Spanish, Portuguese and Dutch
    "choice": "wahl choix eleccion elección escolha keuze",
    "alternative": "verkehrsmittel modus modo vervoerwijze",
    "time": "zeit fahrzeit reisezeit dauer temps duree durée tiempo tempo tijd reistijd",
    "cost": "kosten preis cout coût prix costo coste precio tarifa custo prijs",
    "distance": "entfernung distanz distancia distância afstand",
    "place": "quelle ziel wohnort arbeitsort origine commune origen destino zona origem herkomst "
    "bestemming",
    "weight": "gewicht poids peso",
}
_KINDS = {kind: set(f"{own} {_ABROAD.get(kind, '')}".split()) for kind, own in _WORDS.items()}


def words(name: str) -> list[str]:
    """The words of a name such as `TimePT`, `price.boat` or `tt1`, in lower case."""
    apart = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=[^\W\d])(?=\d)|(?<=\d)(?=[^\W\d])"
    return re.findall(r"[^\W_]+", re.sub(apart, " ", name).lower())


def says(name: str, *kinds: str) -> bool:
    """Whether a name has a word of any of these kinds."""
    return any(_KINDS[kind] & set(words(name)) for kind in kinds)


def is_only(name: str, *kinds: str) -> bool:
    """Whether a name has no other words than those of these kinds."""
    return bool(words(name)) and all(says(word, *kinds) for word in words(name))


def plain_name(name: str, *without: str) -> str:
    """Rewrite a name in lower case with underscores, dropping any words of the kinds `without`."""
    parts = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return "_".join([part for part in parts if not is_only(part, *without)] or parts) or name


def is_duration(name: str) -> bool:
    """Whether a name is that of a time spent, as the bare name `travel` is taken to be."""
    return (says(name, "time") and not says(name, "clock")) or name.lower() == "travel"


def distinctive(names: list[str]) -> list[str]:
    """Strip the words that all the names start or end with, as `choice` in `choice1`, `choice2`."""
    parts = [words(name) for name in names]
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while all(len(own) > 1 for own in parts) and len({own[end] for own in parts}) == 1:
            parts = [own[rest] for own in parts]
    return ["_".join(own) for own in parts]
