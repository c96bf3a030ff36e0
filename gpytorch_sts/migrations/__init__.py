"""All that is needed to open what earlier releases saved. No other package knows of earlier formats.

A pickle names classes and functions by their module, and holds each object's attributes. So each earlier format has a
package here with two tables: ``MOVED`` says what stands in for a name that is gone, and ``UPGRADES`` which function
brings the attributes of a class up to date. Both point at their targets by name, so nothing is imported until an old
pickle asks for it.
"""

from ..foundation import saving
from . import format_1
from .aliases import provide


def install() -> None:
    """Make the pickles of every earlier format readable."""
    provide(format_1.MOVED)
    saving.upgrades.update({(1, name): function for name, function in format_1.UPGRADES.items()})
