"""What the XML formats share."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.files.errors import Damaged, Unreadable


def parse_xml(data: bytes, root: str) -> Element:
    """Python's parser fetches nothing, and refuses entities that expand without bound."""
    try:
        tree = ElementTree.fromstring(data)
    except ElementTree.ParseError as error:
        raise Damaged(f"its XML is not well formed ({error})") from None
    if tree.tag != root:
        raise Unreadable(f"it is XML that begins with <{tree.tag[:40]}>, and not a mesh that begins with <{root}>.")
    return tree


def text_numbers(text: str | None, whole: bool) -> np.ndarray:
    words = (text or "").split()
    try:
        # DOLFIN marks "no tag" with the largest unsigned number.
        values = (min(int(word), -1) if len(word) > 18 else int(word) for word in words) if whole else map(float, words)
        return np.fromiter(values, np.int64 if whole else float, len(words))
    except ValueError:
        raise Damaged("an array holds something that is not a number of its type") from None
