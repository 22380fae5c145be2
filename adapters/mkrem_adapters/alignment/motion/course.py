from mkrem_adapters.motion.poses import HeadMotion as HeadMotion
from mkrem_adapters.motion.poses import Moments as Moments
