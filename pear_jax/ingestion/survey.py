"""What an ingest is to read: its files, fields and times, settled before any store is touched."""

import dataclasses
import functools
import logging
from collections.abc import Collection, Sequence
from contextlib import ExitStack

import numpy as np

from pear_jax.data.store import Store
from pear_jax.data.times import usual_step
from pear_jax.errors import InputError
from pear_jax.grids import Grid, grid_to_dict
from pear_jax.ingestion import resumable, sizes
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.filled_times import without_padding
from pear_jax.ingestion.ledger import Ledger, overlapping, times_by_file
from pear_jax.ingestion.messages import report_passed_over, report_skipped
from pear_jax.ingestion.readers.renaming import check_found, passed_through
from pear_jax.ingestion.readers.series import Contents
from pear_jax.ingestion.readers.sources import add_sources, check_has_fields, list_sources
from pear_jax.ingestion.reading import Reading
from pear_jax.ingestion.request import Request
from pear_jax.ingestion.sampling import choose_times
from pear_jax.ingestion.selection import Selection, select
from pear_jax.ingestion.unlisted_variables import without_unusable_unlisted
from pear_jax.ingestion.windows import Windowing, is_reworked, misfit
from pear_jax.storage import Location

_log = logging.getLogger(__name__)


class Survey:
    """Indexes the sources, and settles the fields and times to read."""

    def __init__(
        self,
        request: Request,
        reading: Reading,
        grids: Sequence[Grid],
        growing: Sequence[Store],
        besides: Collection[Location],
        stack: ExitStack,
    ) -> None:
        """Survey the sources. `growing` stores are appended to, and those `besides` ignored."""
        self._request, self._reading = request, reading
        kept = passed_through(growing[0].fields.variables if growing else ())
        self.contents = Contents(rename={**kept, **request.rename})
        self._ledger = Ledger.common_to(growing, resumable.digest(request.attrs, reading))
        settled = self._index(growing, besides, stack)
        report_passed_over(self.contents)

        windowing = Windowing(
            growing[0].windows if growing else {}, request.sampling.wanted, settled
        )
        selection = select(self.contents, request.variables, request.levels, reading, windowing)
        selection = self._with_optional_statics(selection)
        selection = without_padding(selection, request.sampling.wanted)
        for grid in grids:
            sizes.check_state_size(selection.fields, grid)
        self.assembly = Assembly(selection, grids[0], request.method or "auto", reading, grids[1:])
        if not request.variables:
            self.assembly.selection = without_unusable_unlisted(self.assembly, request.sampling)
        self.times, self.parts = choose_times(self.assembly, request.sampling, settled)
        self._drop_unusable_optional_statics()
        step = usual_step(self.parts.ravel())
        for group in self.assembly.selection.series.values():
            if warning := misfit(group, step):
                _log.warning(warning)

    def identities(self, grid: Grid) -> list[str]:
        """What marks a store or progress as this ingest's; second, one without optional statics."""
        selection, request = self.assembly.selection, self._request
        required = selection.without(request.optional_statics).statics
        reworked = [name for name, group in selection.series.items() if is_reworked(group)]
        return [
            resumable.identity_of(
                self.contents.formats,
                (grid_to_dict(grid), selection.fields, statics, request.attrs, self._reading),
                self.parts.tobytes(),
                *reworked,
            )
            for statics in dict.fromkeys([selection.statics, required])
        ]

    def record_in(self, store: Store) -> None:
        """Note in `store` that it now agrees with these files."""
        by_file = times_by_file(self.contents, store.fields.variables, self._request.sampling)
        self._ledger.write(store, by_file or {}, self.times)

    def _index(
        self, growing: Sequence[Store], besides: Collection[Location], stack: ExitStack
    ) -> np.ndarray:
        """Open the files that matter, and return the stored times that need no second look."""
        request, named = self._request, list_sources(self._request.sources, besides)
        skipped = self._ledger.skippable(named)

        def add(sources: Sequence[str]) -> None:
            chosen = {source: named[source] for source in sources}
            add_sources(
                self.contents, chosen, self._reading.cell_order, stack, self._reading.credentials
            )

        add([source for source in named if source not in skipped])
        check_has_fields(self.contents, request.sources)
        if not growing:
            check_found(self.contents, request.rename)
            return np.zeros(0, np.int64)
        stored = functools.reduce(np.intersect1d, (store.times for store in growing))
        by_file = times_by_file(self.contents, growing[0].fields.variables, request.sampling)
        doubted = stored if by_file is None else self._ledger.doubted_times(by_file, stored)
        # The amount in a step may be the difference from the step before.
        earlier = [doubted - length for length in set(growing[0].windows.values())]
        add(overlapping(skipped, np.unique(np.concatenate([doubted, *earlier]))))
        return np.setdiff1d(stored, doubted)

    def _with_optional_statics(self, selection: Selection) -> Selection:
        held = {series.name for series in self.contents.series}
        for name in (name for name in self._request.optional_statics if name in held):
            try:
                static = select(self.contents, [name], None, self._reading)
            except InputError as error:
                report_skipped([(name, str(error))])
                continue
            selection = dataclasses.replace(
                selection,
                statics=selection.statics + static.statics,
                series={**selection.series, **static.series},
            )
        return selection

    def _drop_unusable_optional_statics(self) -> None:
        assembly = self.assembly
        for name in set(self._request.optional_statics).intersection(assembly.selection.statics):
            try:
                assembly.static_on_grids(name, int(self.parts[0, 0]))
            except InputError as error:
                if isinstance(error.__cause__, OSError):  # A failed download may work next time.
                    raise
                report_skipped([(name, str(error))])
                assembly.selection = assembly.selection.without([name])
