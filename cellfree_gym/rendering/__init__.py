"""Pictures of a running network. Importing this package loads matplotlib."""

from cellfree_gym.rendering.viewer import Viewer as Viewer
