"""`cellfree-gym paper`: the experiments of Göttsch et al., arXiv 2211.15294."""
