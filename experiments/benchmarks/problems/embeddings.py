"""Embeds images and sentences with models from the Hugging Face hub, and keeps the results."""

import functools
import hashlib
import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pooch

from kms_jax.files import write_atomically

IMAGE_MODEL, SENTENCE_MODEL = "facebook/dinov2-small", "sentence-transformers/all-MiniLM-L6-v2"
WIDE_IMAGE_MODEL = "microsoft/resnet-50"
# Four patches a side, which is more than these images have pixels for.
_SIDE = 56
# Of ImageNet's channels, with which the model was trained.
_MEANS, _DEVIATIONS = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)
_BATCH = 64


def _embed(
    name: str, inputs: Any, content: bytes, forward: Callable[[Any, Any], Any]
) -> np.ndarray:
    digest = hashlib.sha256(name.encode() + content).hexdigest()
    path = pooch.os_cache("kms-jax") / "embeddings" / f"{digest}.npy"
    if not path.exists():
        import torch
        import transformers

        model, saved = transformers.AutoModel.from_pretrained(name).eval(), io.BytesIO()
        with torch.inference_mode():
            starts = range(0, len(inputs), _BATCH)
            np.save(saved, torch.cat([forward(model, inputs[i : i + _BATCH]) for i in starts]))
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, saved.getvalue())
    return np.load(path)


def of_images(images: np.ndarray, name: str = IMAGE_MODEL) -> np.ndarray:
    """[n, 1 or 3, height, width] between 0 and 1 -> [n, d] the model's pooled output."""

    def forward(model: Any, batch: np.ndarray) -> Any:
        import torch

        pixels = torch.from_numpy((batch - _MEANS[:, None, None]) / _DEVIATIONS[:, None, None])
        resized = torch.nn.functional.interpolate(pixels, _SIDE, mode="bicubic")
        return model(resized).pooler_output.flatten(1)

    # Whole grey levels, so that the last digits of a fitted model do not miss the cache.
    levels = np.round(255 * images.clip(0, 1)).astype(np.uint8)
    return _embed(name, levels / np.float32(255), levels.tobytes(), forward)


@functools.cache
def _tokenizer() -> Any:
    import transformers

    return transformers.AutoTokenizer.from_pretrained(SENTENCE_MODEL)


def of_sentences(sentences: Sequence[str]) -> np.ndarray:
    """[n, 384] the mean over each sentence's tokens, at length 1."""

    def forward(model: Any, batch: Sequence[str]) -> Any:
        tokens = _tokenizer()(list(batch), padding=True, truncation=True, return_tensors="pt")
        sums = (model(**tokens).last_hidden_state * tokens["attention_mask"][..., None]).sum(1)
        return sums / sums.norm(dim=1, keepdim=True)

    # Sentences of like length waste less on padding.
    order = np.argsort(list(map(len, sentences)), kind="stable")
    ordered = [sentences[i] for i in order]
    return _embed(SENTENCE_MODEL, ordered, "\n".join(ordered).encode(), forward)[np.argsort(order)]
