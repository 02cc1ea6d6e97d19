"""Draws the README's picture: the demo's scene and the buildings found in it."""

import contextlib
import sys
import tempfile
from pathlib import Path

import cv2

import bldgx


def draw(target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        overlay = cv2.imread(str(bldgx.demo().overlay))
    cv2.imwrite(str(target), overlay[: len(overlay) * 9 // 20], [cv2.IMWRITE_JPEG_QUALITY, 85])


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
