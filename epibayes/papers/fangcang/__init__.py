"""Fangcang shelter hospitals in Shanghai.

Wang, Li, Zhang, Li, Luo and Sun (2022), One Health, doi:10.1016/j.onehlt.2022.100475.
"""

from epibayes.papers.fangcang import beds
from epibayes.papers.fangcang.figures import EXHIBITS
from epibayes.papers.fangcang.model import reproduce, study

__all__ = ["EXHIBITS", "beds", "reproduce", "study"]
