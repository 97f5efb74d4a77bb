# Turns "WORKLOAD TINYFS_RATE EXT4_RATE" lines into a table of medians.

# Keeps each list sorted, by insertion.
function add(list, value,    at) {
    for (at = ++count[list]; at > 1 && values[list, at - 1] > value; at--)
        values[list, at] = values[list, at - 1]
    values[list, at] = value
}

function median(list) {
    return (values[list, int((count[list] + 1) / 2)] + values[list, int(count[list] / 2) + 1]) / 2
}

{
    if (!(($1 " ratio") in count))
        workloads[++workload_count] = $1
    add($1 " tinyfs", $2 + 0)
    add($1 " ext4", $3 + 0)
    add($1 " ratio", $2 / $3)
    ahead[$1] += $2 >= $3
}

END {
    printf "%-22s %10s %10s %7s  %s\n", "operations a second", "tinyfs", "ext4", "ratio", "pairs won"
    for (i = 1; i <= workload_count; i++) {
        name = workloads[i]
        printf "%-22s %10.0f %10.0f %7.2f  %d of %d\n", name, median(name " tinyfs"), median(name " ext4"),
            median(name " ratio"), ahead[name], count[name " ratio"]
    }
    for (i = 1; i <= workload_count; i++) {
        name = workloads[i]
        if (name ~ /-10000$/ && (name "0 ratio") in count)
            printf "%s0: each file costs tinyfs %.2f times as much as among 10000\n", name,
                median(name " tinyfs") / median(name "0 tinyfs")
    }
}
