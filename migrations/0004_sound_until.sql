-- When the partition's end had last been reached, as of the last probe that found its marks. A later end may be
-- that of a topic which has replaced it.
ALTER TABLE marks ADD COLUMN sound_until BIGINT;
