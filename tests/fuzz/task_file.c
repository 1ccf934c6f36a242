/* The input is a task file and, after a form feed if it has one, its file of labels. It is read as each task.
 */
#include <string.h>

#include "fuzz.h"
#include "text/tasks/task_file.h"

static void check(const nw_task *task)
{
    for (const nw_task_item *item = task->items; item < task->items + task->count; item++)
        if (item->answer < 0 || item->answer >= item->choice_count)
            abort();
    for (const nw_choice *choice = task->choices.items; choice < task->choices.items + task->choices.count;
         choice++)
        if (choice->start > choice->split || choice->split >= choice->end || choice->end > task->text.size)
            abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const uint8_t *feed = memchr(data, '\f', size);
    size_t items_size = feed ? (size_t)(feed - data) : size, labels_start = items_size + (feed != NULL);
    fuzz_file("task-labels.lst", data + labels_start, size - labels_start);
    const char *path = fuzz_file("task.jsonl", data, items_size);
    for (int kind = 0; kind < NW_ARC_CHALLENGE; kind++) {
        char *argument = nw_format("%s=%s", nw_task_name((nw_task_kind)kind), path);
        nw_task task;
        if (nw_task_read(argument, NULL, &task) == NW_OK)
            check(&task);
        nw_task_free(&task);
        free(argument);
    }
    return 0;
}
