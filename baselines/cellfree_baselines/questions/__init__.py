"""The paper's open questions, each as one comparison over the values of a config field."""
