"""Settings under which glibc keeps freed arrays. Otherwise it faults in every page of the next one."""

# Arrays below the first come from the heap, which is trimmed once this much of its top is free.
MMAP_THRESHOLD, TRIM_THRESHOLD = 32 << 20, 128 << 20
