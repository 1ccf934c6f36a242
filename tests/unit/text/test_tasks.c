#include <stdlib.h>

#include "base/numbers.h"
#include "commands/eval/tasks_pack.h"
#include "scratch_file.h"
#include "text/tasks/task_file.h"

/* Each choice of the only item is spelt as context|continuation|characters, and the right one is starred. */
static void assert_prompts(const char *name, const char *contents, const char *expected)
{
    scratch_file file = scratch_file_of(contents, (int64_t)strlen(contents));
    char argument[64], spelt[512] = "";
    snprintf(argument, sizeof argument, "%s=%s", name, file.path);
    nw_task task;
    assert_ok(nw_task_read(argument, NULL, &task));
    assert_int_equal(task.count, 1);
    for (int64_t i = 0; i < task.items[0].choice_count; i++) {
        nw_choice choice = task.choices.items[i];
        size_t size = strlen(spelt);
        snprintf(spelt + size, sizeof spelt - size, "%s[%.*s|%.*s|%d]", i == task.items[0].answer ? "*" : "",
                 (int)(choice.split - choice.start), task.text.bytes + choice.start,
                 (int)(choice.end - choice.split), task.text.bytes + choice.split, (int)choice.characters);
    }
    assert_string_equal(spelt, expected);
    nw_task_free(&task);
    close(file.descriptor);
}

static void prompts_are_those_of_the_harness(void **unused)
{
    (void)unused;
    assert_prompts(
        "winogrande",
        "{\"sentence\": \"So _  won. \", \"option1\": \"Al \", \"option2\": \"Bo\", \"answer\": \"2\"}",
        "[So Al|  won.|1]*[So Bo| won.|1]");
    assert_prompts("piqa", "{\"goal\": \"Eat\", \"sol1\": \"caf\u00E9 \", \"sol2\": \"\", \"label\": 0}",
                   "*[Question: Eat\nAnswer:| caf\u00E9 |5][Question: Eat\nAnswer:| |0]");

    const char *rte = "[\"A\" b\nQuestion: C True or False?\nAnswer:| True|1]"
                      "*[\"A\" b\nQuestion: C True or False?\nAnswer:| False|1]";
    assert_prompts(
        "rte", "{\"premise\": \"\\\"A\\\" b\", \"hypothesis\": \"C\", \"label\": \"not_entailment\"}", rte);
    assert_prompts("rte", "{\"sentence1\": \"\\\"A\\\" b\", \"sentence2\": \"C\", \"label\": 1}", rte);
    assert_prompts("rte", "index\tsentence1\tsentence2\tlabel\r\n0\t\"A\" b\tC\tnot_entailment\r\n\r\n", rte);
    assert_prompts("RTE", "Sentence1\tSentence2\tLabel\n\"\"\"A\"\" b\"\tC\tNot_Entailment", rte);

    const char *arc = "[Question: Why?\nAnswer:| x|1]*[Question: Why?\nAnswer:| yz|2]";
    assert_prompts("arc_easy",
                   "{\"question\": {\"stem\": \"Why?\", \"choices\": [{\"text\": \"x\", \"label\": \"A\"}, "
                   "{\"text\": \"yz\", \"label\": \"B\"}]}, \"answerKey\": \"B\"}",
                   arc);
    assert_prompts("ARC-Challenge",
                   "[{\"question\": \"Why?\", \"choices\": {\"text\": [\"x\", \"yz\"], \"label\": "
                   "[\"1\", \"2\"]}, \"answerKey\": 2}]",
                   arc);
}

static void assert_in_place(const nw_sequences *packed, const int32_t *ids, const nw_score_request *request)
{
    int64_t inputs = request->count - 1;
    assert_true(request->place % packed->length + inputs <= packed->length);
    for (int64_t i = 0; i < inputs; i++) {
        assert_int_equal(packed->ids[request->place + i], ids[request->start + i]);
        assert_int_equal(packed->positions[request->place + i], i);
        if (i >= inputs - request->scored)
            assert_int_equal(packed->targets[request->place + i], ids[request->start + i + 1]);
    }
}

static void packing_is_tight_and_shares_equal_requests(void **unused)
{
    (void)unused;
    enum { DISTINCT = 400, LONGEST = 90, WINDOW = 256 };
    static int32_t ids[DISTINCT * LONGEST];
    nw_score_request requests[2 * DISTINCT];
    for (size_t i = 0; i < NW_COUNT(ids); i++)
        ids[i] = (int32_t)(nw_random(1, i) % 50000);
    int64_t inputs = 0;
    for (size_t i = 0; i < NW_COUNT(requests); i++) {
        int64_t count = 2 + (int64_t)(nw_random(2, i / 2) % (LONGEST - 1));
        int64_t scored = 1 + (int64_t)(nw_random(3, i) % (uint64_t)(count - 1));
        requests[i] =
            (nw_score_request){.start = (int64_t)(i / 2) * LONGEST, .count = count, .scored = scored};
        inputs += i % 2 ? count - 1 : 0;
    }
    nw_sequences packed;
    assert_ok(nw_pack_requests(ids, requests, NW_COUNT(requests), WINDOW, &packed));
    assert_int_equal(packed.length, WINDOW);
    assert_true(packed.windows <= nw_ceil_div(inputs, WINDOW) + 1);
    int64_t targets = 0;
    for (size_t i = 0; i < NW_COUNT(requests); i++) {
        assert_in_place(&packed, ids, &requests[i]);
        assert_int_equal(requests[i].place, requests[i ^ 1].place);
        targets += i % 2 ? nw_max(requests[i].scored, requests[i ^ 1].scored) : 0;
    }
    for (int64_t at = 0; at < packed.windows * WINDOW; at++)
        targets -= packed.targets[at] >= 0;
    assert_int_equal(targets, 0);
    nw_sequences_free(&packed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(prompts_are_those_of_the_harness),
        cmocka_unit_test(packing_is_tight_and_shares_equal_requests),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
