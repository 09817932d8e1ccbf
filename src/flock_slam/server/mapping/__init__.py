"""Local mapping: keyframe insertion, data association, local BA and keyframe culling."""
