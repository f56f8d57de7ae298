"""The decoder's views of the matrices in a store, kept between products."""

from kofn._surroundings import SYSTEM_ENTROPY, Entropy
from kofn.pipeline.decode.decoder_view import DecoderView, Secrets
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.schemes.choice import stored_scheme
from kofn.storage.cache import Cache
from kofn.storage.store import Store


class DecoderViews:
    """Opens the view of a matrix for each product, once. ``entropy`` gives the secrets that checks draw."""

    def __init__(self, store: Store, entropy: Entropy = SYSTEM_ENTROPY) -> None:
        self._secrets = Secrets(store, entropy)
        self._views: Cache[DecoderView] = Cache(1 << 31)
        self._histories: Cache[list[WorkerHistory]] = Cache(1 << 20)
        self._alone: Cache[Manifest] = Cache(1 << 10)

    def view(self, manifest: Manifest, product: Product) -> DecoderView:
        """The view for one of ``manifest.steps``. Those with the same stripes and workers share a history."""
        served, encoding = manifest.served_by(product), manifest.encoding
        summed, workers = product if manifest.is_summed(product) else None, encoding.settings.workers

        def load() -> tuple[DecoderView, int]:
            history = self._histories.get(encoding.id, f"{served} {workers}", lambda: ([WorkerHistory()], 1))
            scheme = stored_scheme(manifest)
            view = scheme.view(self._secrets, manifest, scheme.arithmetic, served, summed, history)
            return view, (56 if encoding.code.exact else 16) * sum(manifest.shape)

        key = f"{served} {summed} {workers} {encoding.settings.stragglers}"
        return self._views.get(encoding.id, key, load)

    def on_one_worker(self, manifest: Manifest) -> Manifest:
        """Give the manifest with all its pieces as the share of worker 0."""
        return self._alone.get(manifest.encoding.id, "", lambda: (manifest.for_workers(1), 1))

    def forget(self, encoding: str) -> None:
        for cache in (self._secrets.keys, self._secrets.images, self._views, self._histories, self._alone):
            cache.forget(encoding)
